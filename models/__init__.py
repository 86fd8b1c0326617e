"""Wavefunctions: modules from a batch of samples to log ψ."""

from torch_prime_sr.models._ferminet import FermiNet
from torch_prime_sr.models._rbm import RBM, SymmetricRBM
from torch_prime_sr.models._symmetry import Symmetrized

__all__ = ["RBM", "FermiNet", "SymmetricRBM", "Symmetrized"]
