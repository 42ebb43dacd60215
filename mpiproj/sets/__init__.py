"""The sets: what each is, its parameters checked against d, and whether a point lies in it."""
