"""What the Hamiltonians that add a penalty to another have in common."""

from typing import Any

from torch import Tensor

from torch_prime_sr.protocols import Hamiltonian

# What says which states there are, and so is the plain Hamiltonian's.
_PASSED_ON = {
    *("space", "molecule", "lattice", "connections", "rotated_sites", "find_caveat"),
    *("n_sites", "magnetization", "exchange_pairs", "n_modes", "n_particles", "connecting_modes"),
}


class Penalty:
    """A penalty changes only between batches. The probes of `lr="auto"` return with a batch, and must meet the same."""

    unpenalised: Hamiltonian
    _batch: tuple[Tensor, int] | None = None

    def __getattr__(self, name: str) -> Any:
        if name not in _PASSED_ON:
            raise AttributeError(
                f"{type(self).__name__} has no attribute {name!r}. The plain Hamiltonian is its unpenalised."
            )
        return getattr(self.unpenalised, name)

    def _is_new(self, samples: Tensor) -> bool:
        return self._batch is None or self._batch[0] is not samples or self._batch[1] != _version(samples)

    def _remember(self, samples: Tensor) -> None:
        self._batch = samples, _version(samples)


def _version(samples: Tensor) -> int:
    return 0 if samples.is_inference() else samples._version
