"""Restricted Boltzmann machines: the model, its updates, and their compiled loops."""

from torch_prime_sr.models._rbm.model import RBM, SymmetricRBM

# Stored pickles look for these classes here.
__all__ = ["RBM", "SymmetricRBM"]
