"""Vectors, whatever holds them: columns, a rank's block, and rows."""
