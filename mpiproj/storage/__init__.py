"""Reading vectors from files and writing results. The only package that imports h5py."""
