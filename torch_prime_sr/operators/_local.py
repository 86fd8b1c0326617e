"""The operators of one site."""

from collections.abc import Iterable
from typing import Literal

from torch_prime_sr._lattices.lattice import checked_sites
from torch_prime_sr.operators._hamiltonian import LatticeHamiltonian
from torch_prime_sr.operators._operator import Operator
from torch_prime_sr.operators._polynomials import Term
from torch_prime_sr.spaces import Bosons, Fermions, Space, Spins

Spin = Literal["up", "down"] | None
PAULI_MATRICES = "Pauli matrices"


def sx(space: Space, site: int) -> Operator:
    """Return the spin operator `Sˣ` on `site`. For spin ½ it is half the Pauli matrix `σˣ`."""
    return _of_spin("x", space, site)


def sy(space: Space, site: int) -> Operator:
    """Return the spin operator `Sʸ` on `site`. For spin ½ it is half the Pauli matrix `σʸ`."""
    return _of_spin("y", space, site)


def sz(space: Space, site: int) -> Operator:
    """Return the spin operator `Sᶻ` on `site`. For spin ½ it is half the Pauli matrix `σᶻ`."""
    return _of_spin("z", space, site)


def create(space: Space, site: int, spin: Spin = None) -> Operator:
    """Return the creation operator `b†` or `c†` on `site`. Fermions need `spin`, "up" or "down", unless spinless."""
    return Operator(space, [(1, "+", (_mode("create", space, site, spin),))])


def destroy(space: Space, site: int, spin: Spin = None) -> Operator:
    """Return the annihilation operator `b` or `c` on `site`. Fermions need `spin`, "up" or "down", unless spinless."""
    return Operator(space, [(1, "-", (_mode("destroy", space, site, spin),))])


def number(space: Space, site: int, spin: Spin = None) -> Operator:
    """Return the number operator `n` on `site`. For fermions it counts one `spin`, or both if `spin` is None."""
    spins: tuple[Spin, ...] = ("up", "down") if spin is None and _has_two_spins(space) else (spin,)
    return Operator(space, [(1, "n", (_mode("number", space, site, each),)) for each in spins])


def spin_unit(hamiltonian: LatticeHamiltonian) -> str:
    """Return what the spin observables of a Hamiltonian are measured in."""
    return "spin operators" if hamiltonian.in_spin_operators or not hamiltonian.space.is_spin_half else PAULI_MATRICES


def in_own_unit(hamiltonian: LatticeHamiltonian, terms: Iterable[Term]) -> Operator:
    """Return a sum of X, Y and Z terms in the Hamiltonian's basis, read as spin operators if the Hamiltonian's are."""
    is_pauli = spin_unit(hamiltonian) == PAULI_MATRICES
    operator = Operator(
        hamiltonian.space, [(value, word if is_pauli else word.lower(), sites) for value, word, sites in terms]
    )
    return operator.in_basis(hamiltonian.rotated_sites)


def _of_spin(axis: str, space: Space, site: int) -> Operator:
    if not (isinstance(space, Spins) or _has_two_spins(space)):
        raise TypeError(f"s{axis} takes Spins, or Fermions with both spins, and then a site, got {space!r}.")
    (up,) = checked_sites("site", [site], space.n_sites)
    if isinstance(space, Spins):
        return Operator(space, [(1, axis, (up,))])
    down = up + space.n_sites
    if axis == "z":
        return Operator(space, [(0.5, "n", (up,)), (-0.5, "n", (down,))])
    raising = 0.5 if axis == "x" else -0.5j
    return Operator(space, [(raising, "+-", (up, down)), (raising.conjugate(), "+-", (down, up))])


def _has_two_spins(space: object) -> bool:
    return isinstance(space, Fermions) and len(space.totals) == 2


def _mode(name: str, space: Space, site: int, spin: Spin) -> int:
    if not isinstance(space, Bosons | Fermions):
        raise TypeError(f"{name} takes Bosons or Fermions, and then a site, got {space!r}. Spins have sx, sy and sz.")
    if spin not in (("up", "down") if _has_two_spins(space) else (None,)):
        wanted = 'spin="up" or "down"' if _has_two_spins(space) else "no spin"
        raise ValueError(f"On {space}, {name} takes {wanted}, got {spin!r}.")
    return checked_sites("site", [site], space.n_sites)[0] + space.n_sites * (spin == "down")
