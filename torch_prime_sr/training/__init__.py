"""Training under Lightning."""

from torch_prime_sr.training._pretrain import pretrain
from torch_prime_sr.training._schedule import inverse_time_schedule
from torch_prime_sr.training._vmc import VMC

__all__ = ["VMC", "inverse_time_schedule", "pretrain"]
