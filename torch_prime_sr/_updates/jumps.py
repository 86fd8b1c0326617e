"""What a compiled walk of Green's function Monte Carlo is given: an operator as flat tables, and its walkers."""

from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

_Array = np.ndarray[Any, Any]

TIME_LEFT, INTEGRAL, N_JUMPS = range(3)
"""The columns of `Walkers.totals`. The integral is that of the local energy over the time that has passed."""


class Terms(NamedTuple):
    """An operator as rows, each a sum of monomials: first the element of each shift, then each term of the diagonal."""

    starts: _Array
    """As in `Shifts`, and so is `entries`."""
    entries: _Array
    first_monomials: _Array
    """Where each row's monomials begin, and the last one's end."""
    coefficients: _Array
    first_factors: _Array
    """Where each monomial's factors begin, and the last one's end."""
    factors: _Array
    """The mode of each factor, and its row of `tables`, `(n_factors, 2)`."""
    tables: _Array
    """Functions of one mode, `(n_tables, n_levels)`."""
    first_readers: _Array
    """Where each mode's `readers` begin, and the last one's end."""
    readers: _Array
    """The rows that depend on a mode."""
    values: _Array
    """What a configuration holds for each level."""
    is_fermionic: bool


class Walkers(NamedTuple):
    """Walkers that each jump until their time or their random numbers run out. They are changed in place."""

    configurations: Tensor
    """`(n, n_modes)`, as int32."""
    uniforms: Tensor
    """`(n, most_jumps, 2)`. Of each pair, the first sets the time until the next jump, and the second picks it."""
    totals: Tensor
    """`(n, 3)`, in float64. The number of jumps must start at zero."""
