"""Evolving a wavefunction in real or imaginary time, by time-dependent variational Monte Carlo."""

from torch_prime_sr.dynamics._evolve import Evolution, Series, evolve

__all__ = ["Evolution", "Series", "evolve"]
