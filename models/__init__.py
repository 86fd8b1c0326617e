"""Wavefunctions: modules from a batch of samples to log ψ."""

from torch_prime_sr.models._ferminet import FermiNet
from torch_prime_sr.models._rbm import RBM

__all__ = ["RBM", "FermiNet"]
