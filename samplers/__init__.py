"""Samplers, which draw configurations from |ψ|², or from a flatter distribution with importance weights."""

from torch_prime_sr.samplers._autoregressive import AutoregressiveSampler
from torch_prime_sr.samplers._electron import ElectronSampler
from torch_prime_sr.samplers._exact import DirectSampler, FullSum
from torch_prime_sr.samplers._fermion import FermionSampler
from torch_prime_sr.samplers._lattice import LatticeSampler
from torch_prime_sr.samplers._metropolis import MetropolisSampler
from torch_prime_sr.samplers._spin import SpinSampler

__all__ = [
    "AutoregressiveSampler",
    "DirectSampler",
    "ElectronSampler",
    "FermionSampler",
    "FullSum",
    "LatticeSampler",
    "MetropolisSampler",
    "SpinSampler",
]
