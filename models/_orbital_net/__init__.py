"""OrbitalNet: the model, its equations, and its fast passes in torch and in compiled loops."""

from torch_prime_sr.models._orbital_net.model import OrbitalNet

# Stored pickles look for these classes here.
__all__ = ["OrbitalNet"]
