"""Sums of a model over a group of symmetries: the model, its updates, and compiled loops for an RBM."""

from torch_prime_sr.models._symmetry.model import Symmetrized

# Stored pickles look for these classes here.
__all__ = ["Symmetrized"]
