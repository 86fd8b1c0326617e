"""The V-score."""

import copy
from functools import cached_property
from typing import Any, Self

from torch import Tensor, nn

from torch_prime_sr._wavefunctions.samples import Batch
from torch_prime_sr.observables._arguments import count_sites
from torch_prime_sr.operators._hamiltonian import LatticeHamiltonian
from torch_prime_sr.spaces import Space, Spins


class VScore:
    """The V-score `N Var(E) / (E − E∞)²`, which falls with the energy's relative error but needs no exact energy.

    For spins, `N` is the number of sites, and `E∞` is the mean of the Hamiltonian's eigenvalues over all
    magnetisations. For particles, `N` is their number, and `E∞` is the mean over the states with that number of each
    species. In `evolve`, the score refers to the Hamiltonian at the time of each measurement.

    Reference:
        Wu et al., Science 386, 296 (2024).
    """

    unit = "dimensionless"
    _quenched: LatticeHamiltonian | None = None

    def __init__(self, hamiltonian: LatticeHamiltonian) -> None:
        count_sites(hamiltonian, Space)
        self.hamiltonian = hamiltonian

    @property
    def model_basis(self) -> frozenset[int]:
        """The sites that the sign rule rotates in the model that it expects to measure."""
        return (self._quenched or self.hamiltonian).rotated_sites

    def for_hamiltonian(self, hamiltonian: Any) -> Self:
        """Return a `VScore` that refers to another Hamiltonian on the same space, as after a quench."""
        if not isinstance(hamiltonian, LatticeHamiltonian):
            raise TypeError(f"VScore needs an operator or a built-in Hamiltonian, got {type(hamiltonian).__name__}.")
        result = copy.copy(self)
        result._quenched = hamiltonian
        vars(result).pop("_mean_level", None)
        return result

    def local_values(self, model: nn.Module, samples: Batch) -> Tensor:
        """Return the local energies minus `E∞`, `(n,)`. `estimate_observables` forms the score from them."""
        # Nobody seeks the ground state of a quenched Hamiltonian, so it need not look for caveats on that.
        local = self.hamiltonian.local_energy if self._quenched is None else self._quenched.connections.local_values
        return local(model, samples) - self._mean_level

    @cached_property
    def _mean_level(self) -> float:
        space = self.hamiltonian.space
        averaged = Spins(space.n_sites, space.spin) if isinstance(space, Spins) else space
        return (self._quenched or self.hamiltonian).connections.mean_level(averaged)

    @property
    def _size(self) -> int:
        space = self.hamiltonian.space
        return sum(space.totals) if space.totals and not isinstance(space, Spins) else space.n_sites

    def linearise(self, values: Tensor, weights: Tensor) -> Tensor:
        """Expand the score to first order in the two means that it depends on, which carries their errors over."""
        mean = (weights * values).sum()
        squares = (values - mean).abs().square()
        shift = 2 * (weights * squares).sum() * (values - mean).real / mean.real
        return self._size * (squares - shift) / mean.real.square()
