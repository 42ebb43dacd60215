"""Arrays, whatever holds them, and their cutting into blocks, boxes and vectors."""
