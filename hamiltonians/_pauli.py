"""Any Hamiltonian of spin ½."""

from collections.abc import Iterable
from functools import cached_property

from torch_prime_sr._lattices.lattice import checked_sites
from torch_prime_sr.operators import Operator
from torch_prime_sr.operators._polynomials import Term
from torch_prime_sr.operators._terms import checked_term
from torch_prime_sr.spaces import Spins


class PauliHamiltonian(Operator):
    """A Hamiltonian of spins ½ that is any Hermitian sum of Pauli strings.

    Args:
        n_sites: The number of spins.
        terms: Triples of a coefficient, letters from "IXYZ", and one site for each letter.
        magnetization: The sector Σσᶻ to restrict the states to, if the terms conserve it, or None for all sectors.
        rotated_sites: Sites on which to rotate the basis by σᶻ, such as one sublattice for Marshall's rule.

    Example:
        >>> PauliHamiltonian(3, [(0.5, "XX", (0, 1)), (-1.0, "Z", (2,))]).ground_state_energy()
        -1.5
    """

    _spin = 0.5
    _states_basis = True

    def __init__(
        self,
        n_sites: int,
        terms: Iterable[Term],
        magnetization: int | None = None,
        *,
        rotated_sites: Iterable[int] = (),
    ) -> None:
        space = Spins(n_sites, self._spin, magnetization)
        self.n_sites, self.magnetization = space.n_sites, space.magnetization
        self.rotated_sites = frozenset(checked_sites("rotated_sites", rotated_sites, self.n_sites))
        super().__init__(space, [checked_term(space, each) for each in terms])
        if self.is_hermitian and (sites := self._leak) is not None:
            raise ValueError(
                f"The sum does not conserve the magnetization: its terms that flip the sites {sites} change it. "
                "Pass magnetization=None."
            )
        self.check_as_hamiltonian()

    @cached_property
    def space(self) -> Spins:
        return Spins(self.n_sites, self._spin, self.magnetization).in_basis(self.rotated_sites)
