"""Pair products, summed over a lattice's symmetries: the model, its updates, and compiled loops."""

from torch_prime_sr.models._pairs.model import PairProduct

# Stored pickles look for this class here.
__all__ = ["PairProduct"]
