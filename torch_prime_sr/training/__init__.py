"""Training a wavefunction with Lightning's `Trainer`, and pretraining a molecule's orbitals on Hartree-Fock."""

from torch_prime_sr.training._pretrain import pretrain
from torch_prime_sr.training._recovery import DivergenceError
from torch_prime_sr.training._schedule import inverse_time_schedule
from torch_prime_sr.training._vmc import VMC

__all__ = ["VMC", "DivergenceError", "inverse_time_schedule", "pretrain"]
