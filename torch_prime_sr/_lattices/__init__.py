"""The geometry of lattices, and their symmetries."""
