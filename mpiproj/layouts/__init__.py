"""From an array with axes or offsets, in one process or on ranks, to segments and back."""
