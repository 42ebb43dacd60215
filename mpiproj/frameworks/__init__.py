"""What PyTorch and JAX share: the layout of a call, its derivatives, and a solver made of array operations."""
