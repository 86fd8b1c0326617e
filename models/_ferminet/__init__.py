"""FermiNet: the model, its layers, and a fused forward pass for the CPU."""

from torch_prime_sr.models._ferminet.model import FermiNet

# Stored pickles look for these classes here.
__all__ = ["FermiNet"]
