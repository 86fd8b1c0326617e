"""Operators on a lattice's Hilbert space. Their sums and products serve both as Hamiltonians and as observables."""

from torch_prime_sr.operators._fcidump import from_fcidump
from torch_prime_sr.operators._local import create, destroy, number, sx, sy, sz
from torch_prime_sr.operators._openfermion import from_openfermion
from torch_prime_sr.operators._operator import Operator

__all__ = ["Operator", "create", "destroy", "from_fcidump", "from_openfermion", "number", "sx", "sy", "sz"]
