"""Any Hamiltonian of lattice fermions."""

from collections.abc import Iterable, Sequence
from functools import cached_property

from torch_prime_sr.operators import Operator
from torch_prime_sr.operators._connections import Connections
from torch_prime_sr.operators._polynomials import NEGLIGIBLE, Term
from torch_prime_sr.operators._terms import checked_term, term_on
from torch_prime_sr.spaces import Fermions
from torch_prime_sr.spaces._recognition import fermions_of


class FermionHamiltonian(Operator):
    """A Hamiltonian of lattice fermions: any Hermitian sum of products of `c†`, `c` and `n` that conserves particles.

    Samples are occupations of 0 and 1, `(n, n_modes)`. Each stands for `c†ᵢ c†ⱼ … |0⟩` with `i < j < …`.

    Args:
        n_modes: The number of modes. With spin, those of spin up come first.
        terms: Triples of a coefficient, letters from "+-n" for `c†`, `c` and `n`, and one mode for each letter.
        n_particles: The total number of fermions, or a pair with the numbers in the first and second half of the modes.

    Example:
        >>> terms = [(-1.0, "+-", (0, 1)), (-1.0, "+-", (1, 0)), (4.0, "nn", (0, 1))]
        >>> round(FermionHamiltonian(2, terms, 1).ground_state_energy(), 6)
        -1.0
    """

    _states_basis = True

    def __init__(self, n_modes: int, terms: Iterable[Term], n_particles: int | Sequence[int]) -> None:
        if isinstance(n_particles, Sequence):
            space = fermions_of(n_modes, tuple(n_particles))
        else:
            space = Fermions.of_species(n_modes, {"n_particles": n_particles})
        self.n_modes, self.n_particles = space.n_modes, space.totals
        super().__init__(space, terms := [checked_term(space, each) for each in terms])
        if self.is_hermitian and (modes := self._leak) is not None:
            overall = Connections(fermions_of(n_modes, (0,)), self.connections.polynomials).leak(NEGLIGIBLE)
            cure = (
                ", which is fixed. It needs as many + as -"
                if overall
                else " of a species. Give n_particles as one total"
            )
            raise ValueError(f"The term {term_on(space, terms, overall or modes)!r} changes the particle number{cure}.")
        self.check_as_hamiltonian()

    @cached_property
    def space(self) -> Fermions:
        return fermions_of(self.n_modes, self.n_particles).in_basis(self.rotated_sites)
