"""Determinants of lattice fermions, with or without backflow, and their updates."""

from torch_prime_sr.models._backflow.model import Backflow

# Stored pickles look for these classes here.
__all__ = ["Backflow"]
