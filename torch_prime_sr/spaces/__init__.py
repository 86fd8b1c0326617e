"""The Hilbert spaces of lattice problems: spins, bosons and fermions, with their conserved quantities."""

from torch_prime_sr.spaces._base import Space
from torch_prime_sr.spaces._bosons import Bosons
from torch_prime_sr.spaces._fermions import Fermions
from torch_prime_sr.spaces._spins import Spins

__all__ = ["Bosons", "Fermions", "Space", "Spins"]
