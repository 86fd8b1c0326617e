"""A state's evolution in real or imaginary time."""

from torch_prime_sr.dynamics._evolve import Evolution, Series, evolve

__all__ = ["Evolution", "Series", "evolve"]
