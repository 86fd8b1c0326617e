"""Which particles each entry of a tensor depends on."""

from collections.abc import Callable, Hashable
from functools import lru_cache
from weakref import WeakValueDictionary

import torch
from torch import Tensor


class Pattern:
    """`weights`, `(n_particles, ...)`, by which each particle moves the one vector that an entry depends on.

    They are 1 for an electron's own features, and +1 and −1 for a pair's. They have size 1 along the axes on which
    they are constant. Equal patterns are one object, which remembers what was derived from it, so that only a model's
    first pass computes any.
    """

    def __init__(self, weights: Tensor) -> None:
        self.weights, self.shape = weights, weights.shape
        self._derived: dict[Hashable, Pattern] = {}
        self._copies: dict[tuple[torch.dtype, torch.device], Tensor] = {}
        self.constant = float(weights) if weights.numel() == 1 else None

    def derived(self, key: Hashable, make: Callable[[Tensor], Tensor]) -> "Pattern":
        """Return the pattern of `make(weights)`, which `key` must determine."""
        if key not in self._derived:
            self._derived[key] = pattern_of(make(self.weights))
        return self._derived[key]

    def overlap(self, other: "Pattern") -> "Pattern":
        """Return the sum over the particles of the two patterns' product."""
        return self.derived(("overlap", other), lambda weights: (weights * other.weights).sum(0, keepdim=True))

    def like(self, tensor: Tensor) -> Tensor:
        """Return the weights in the dtype and on the device of `tensor`."""
        key = tensor.dtype, tensor.device
        if key not in self._copies:
            self._copies[key] = tensor.new_empty(self.shape).copy_(self.weights)
        return self._copies[key]


_known: WeakValueDictionary[Hashable, Pattern] = WeakValueDictionary()


def pattern_of(weights: Tensor) -> Pattern:
    for axis in range(1, weights.ndim):
        if weights.shape[axis] > 1:
            first = weights.narrow(axis, 0, 1)
            if weights.stride(axis) == 0 or bool((weights == first).all()):
                weights = first
    weights = weights.contiguous() + 0.0  # Which turns −0 into 0.
    return _known.setdefault((weights.shape, weights.numpy().tobytes()), Pattern(weights))


@lru_cache(maxsize=8)
def own_positions(n_particles: int) -> Pattern:
    """Return the pattern of the positions themselves, `(n, n_particles, dimension)`."""
    return pattern_of(torch.eye(n_particles, dtype=torch.float64, device="cpu")[:, None, :, None])
