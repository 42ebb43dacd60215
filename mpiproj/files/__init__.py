"""Jobs on files: projecting one long vector or many, loading a result, and generating an input."""
