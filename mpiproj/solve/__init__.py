"""Finding the threshold: the choice of route, the search, batches of short vectors, and the paper's methods."""
