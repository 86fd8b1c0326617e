"""Reading a Hamiltonian from a file in Knowles and Handy's FCIDUMP format."""

from torch_prime_sr.operators._fcidump.reader import from_fcidump

__all__ = ["from_fcidump"]
