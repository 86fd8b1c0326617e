"""The operators in the pickles of version 0.2 and before."""

from torch_prime_sr.operators._connections import Connections
from torch_prime_sr.operators._polynomials import SIGN, Polynomials
from torch_prime_sr.spaces import Space


class PauliSum:
    """For each set of flipped sites, the coefficient of each set of sites with a σᶻ."""

    polynomials: dict[tuple[int, ...], dict[tuple[int, ...], complex]]

    def upgraded(self, space: Space) -> Connections:
        converted: Polynomials = {}
        for flipped, polynomial in self.polynomials.items():
            # Jordan and Wigner's string was written out.
            string = {
                site for site in range(space.n_modes) if space.is_fermionic and sum(site < each for each in flipped) % 2
            }
            converted[tuple((site, 1) for site in flipped)] = {
                tuple((site, SIGN) for site in sorted(string ^ {*signed})): value
                for signed, value in polynomial.items()
            }
        return Connections(space, converted)


FermionSum = PauliSum
