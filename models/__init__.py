"""Wavefunctions. Each is a torch module that maps a batch of `n` configurations to log ψ, `(n,)`."""

from torch_prime_sr.models._backflow.model import Backflow
from torch_prime_sr.models._backflow.slater import SlaterProduct
from torch_prime_sr.models._ferminet.model import FermiNet
from torch_prime_sr.models._orbital_net.model import OrbitalNet
from torch_prime_sr.models._pairs.model import PairProduct
from torch_prime_sr.models._product import Product
from torch_prime_sr.models._psiformer import Psiformer
from torch_prime_sr.models._rbm.model import RBM, SymmetricRBM
from torch_prime_sr.models._symmetry.model import Symmetrized
from torch_prime_sr.models._transformer import VisionTransformer

__all__ = [
    "RBM",
    "Backflow",
    "FermiNet",
    "OrbitalNet",
    "PairProduct",
    "Product",
    "Psiformer",
    "SlaterProduct",
    "SymmetricRBM",
    "Symmetrized",
    "VisionTransformer",
]
