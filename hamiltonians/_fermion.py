"""Any Hamiltonian of lattice fermions."""

from collections.abc import Iterable, Sequence

import torch
from torch import Tensor, nn

from torch_prime_sr._geometry import fermion_states
from torch_prime_sr._runtime import checks, wavefunction
from torch_prime_sr._runtime.precision import full_precision
from torch_prime_sr.hamiltonians._discrete import DiscreteHamiltonian
from torch_prime_sr.hamiltonians._fermion_sum import FermionSum
from torch_prime_sr.hamiltonians._pauli_sum import Term


class FermionHamiltonian(DiscreteHamiltonian):
    """Any Hermitian sum of products of `c†`, `c` and `n` that keeps the number of particles.

    Samples are occupations of 0 and 1, `(n, n_modes)`. Each stands for `c†ᵢ c†ⱼ … |0⟩` with `i < j < …`.

    Args:
        n_modes: The number of modes. With spin, those of spin up come first.
        terms: Triples of a coefficient, letters from "+-n" for `c†`, `c` and `n`, and one mode for each letter.
        n_particles: Their total number, or a pair with the numbers in the first and the second half of the modes.

    Example:
        >>> terms = [(-1.0, "+-", (0, 1)), (-1.0, "+-", (1, 0)), (4.0, "nn", (0, 1))]
        >>> round(FermionHamiltonian(2, terms, 1).ground_state_energy(), 6)
        -1.0
    """

    def __init__(self, n_modes: int, terms: Iterable[Term], n_particles: int | Sequence[int]) -> None:
        self.n_modes = checks.integer("n_modes", n_modes)
        if isinstance(n_particles, Sequence):
            counts = {f"n_particles[{index}]": count for index, count in enumerate(n_particles)}
        else:
            counts = {"n_particles": n_particles}
        if not counts or self.n_modes % len(counts):
            raise ValueError(
                f"{self.n_modes} modes do not divide into {len(counts)} equal species. Give n_particles as one total."
            )
        self.n_particles = fermion_states.checked_counts(self.n_modes // len(counts), "modes", **counts)
        self._operator = FermionSum(self.n_modes, terms, len(counts))

    def local_energy(self, model: nn.Module, samples: Tensor) -> Tensor:
        """Return `(Hψ)(x) / ψ(x)`, `(n,)`, for occupations `(n, n_modes)`. It is complex if log ψ or `H` is."""
        fermion_states.check_model(model, self.n_particles)
        samples = self._operator.checked(model, samples)
        counts = fermion_states.count(samples, len(self.n_particles))
        if (counts != counts.new_tensor(self.n_particles)).any():
            raise ValueError(
                f"Some samples lie outside this Hamiltonian's sector, n_particles={self.n_particles}. Build the "
                "sampler from this Hamiltonian."
            )
        with full_precision(samples.device):
            if not wavefunction.can_change_sign(model, samples):
                raise ValueError(
                    "This model has no sign: a real log ψ is a positive wavefunction, which describes hard-core bosons "
                    "and not fermions. Use Backflow, or give the model a method signed(x) that returns the sign and "
                    "log|ψ|, or a complex output."
                )
        return self._operator.local_values(model, samples)

    def connecting_modes(self) -> list[tuple[int, ...]]:
        """Return the sets of modes whose occupations the Hamiltonian changes together."""
        return list(self._operator.polynomials)[1:]

    @property
    def n_states(self) -> int:
        return fermion_states.n_states(self.n_modes, self.n_particles)

    def _codes(self, bytes_per_state: int, purpose: str) -> Tensor:
        return fermion_states.state_codes(self.n_modes, self.n_particles, bytes_per_state, purpose)

    def _decode(self, codes: Tensor, dtype: torch.dtype) -> Tensor:
        return fermion_states.decode(codes, self.n_modes, dtype)
