"""The named methods of the literature."""
