"""Stochastic reconfiguration: the optimizer classes, and the pure functions that do their arithmetic."""
