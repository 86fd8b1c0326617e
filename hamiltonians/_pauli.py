"""A user's own spin Hamiltonian."""

from collections.abc import Iterable

from torch_prime_sr._geometry.lattice import checked_sites
from torch_prime_sr._runtime import checks
from torch_prime_sr.hamiltonians._pauli_sum import Term, checked_terms
from torch_prime_sr.hamiltonians._spin import SpinHamiltonian


class PauliHamiltonian(SpinHamiltonian):
    """Any Hermitian sum of Pauli strings.

    Args:
        n_sites: The number of spins.
        terms: Triples of a coefficient, letters from "IXYZ", and one site for each letter.
        magnetization: Σσᶻ, if the sum conserves it, or None for all sectors.
        rotated_sites: Sites on which to rotate the basis by σᶻ, such as one sublattice for Marshall's rule.

    Example:
        >>> PauliHamiltonian(3, [(0.5, "XX", (0, 1)), (-1.0, "Z", (2,))]).ground_state_energy()
        -1.5
    """

    def __init__(
        self,
        n_sites: int,
        terms: Iterable[Term],
        magnetization: int | None = None,
        *,
        rotated_sites: Iterable[int] = (),
    ) -> None:
        n_sites = checks.integer("n_sites", n_sites)
        rotated = checked_sites("rotated_sites", rotated_sites, n_sites)
        # Projecting removes what round-off may leave of terms that cancel, such as XX and YY on equal spins.
        super().__init__(n_sites, checked_terms(n_sites, terms), magnetization, rotated, magnetization is not None)
        if magnetization is not None and (sites := self._operator.changes_magnetization()) is not None:
            raise ValueError(
                f"The sum does not conserve the magnetization: its terms that flip the sites {sites} change it. "
                "Pass magnetization=None."
            )
