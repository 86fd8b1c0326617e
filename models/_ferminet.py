"""FermiNet: a sum of determinants of orbitals that each depend on all electrons."""

from collections.abc import Iterable
from itertools import zip_longest
from typing import cast

import torch
from torch import Tensor, nn

from torch_prime_sr._geometry.molecule import Molecule, checked_molecule
from torch_prime_sr._runtime import checks, memory
from torch_prime_sr.models import laplacian
from torch_prime_sr.models._ferminet_arithmetic import InPlace, Jets, Plain
from torch_prime_sr.models._ferminet_layers import Cusp, Mixing, Orbitals, new_linear


class FermiNet(nn.Module):
    """The network of Pfau et al. (2020), with dense determinants and isotropic envelopes.

    The default sizes are those of the PRIME-SR paper.

    Args:
        molecule: The nuclei and the numbers of electrons.
        width: Features of each electron.
        pair_width: Features of each pair of electrons.
        n_layers: Residual tanh layers.
        n_determinants: Determinants in the sum.
        dtype: The parameters' dtype.
        cusp: Whether to multiply by a factor with the exact cusp where two electrons meet.
    """

    part_types = (nn.ModuleList, nn.Linear, Mixing, Orbitals, Cusp)

    def __init__(
        self,
        molecule: Molecule,
        width: int = 256,
        pair_width: int = 16,
        n_layers: int = 4,
        n_determinants: int = 16,
        dtype: torch.dtype = torch.float32,
        *,
        cusp: bool = False,
    ) -> None:
        super().__init__()
        self.molecule = checked_molecule(molecule)
        self.width, pair_width = checks.integer("width", width), checks.integer("pair_width", pair_width)
        self.n_determinants = checks.integer("n_determinants", n_determinants)
        if dtype not in (torch.float32, torch.float64):
            raise ValueError(f"dtype must be torch.float32 or torch.float64, got {dtype!r}.")
        # Not a buffer, so that a float32 model that is converted to float64 still has the exact nuclei.
        self._nuclei = molecule.positions
        self._n_up, self._n_electrons = molecule.n_up, molecule.n_electrons
        self._spins = [slice(0, self._n_up), slice(self._n_up, None)][: 2 if molecule.n_down else 1]

        n_atoms, later = len(self._nuclei), checks.integer("n_layers", n_layers) - 1
        inputs = [(4 * n_atoms, 4), *[(width, pair_width)] * later]
        self.layers = nn.ModuleList(Mixing(*sizes, width, len(self._spins), dtype) for sizes in inputs)
        self.pair_layers = nn.ModuleList(new_linear(size, pair_width, dtype) for _, size in inputs[:later])
        n_orbitals = n_determinants * self._n_electrons
        self.orbitals = nn.ModuleList(Orbitals(width, n_orbitals, n_atoms, dtype) for _ in self._spins)
        self.cusp = Cusp(dtype) if cusp else None

    def forward(self, electrons: Tensor) -> Tensor:
        """Return log|ψ|, `(n,)`, for electrons `(n, n_electrons, 3)` in Bohr, spin-up first."""
        return self.signed(electrons)[1]

    def signed(self, electrons: Tensor) -> tuple[Tensor, Tensor]:
        """Return the sign of ψ and log|ψ|, each `(n,)`."""
        return self._signed(electrons, Plain())

    def orbital_matrices(self, electrons: Tensor) -> Tensor:
        """Return the matrices, `(n, n_determinants, electron, orbital)`, whose determinants are summed."""
        return self._matrices(electrons, Plain())[0]

    @torch.no_grad()
    def gradient_and_laplacian(self, electrons: Tensor) -> tuple[Tensor, Tensor]:
        """Return the gradient of log|ψ|, `(n, n_electrons, 3)`, and its Laplacian, `(n,)`, in one forward pass."""
        widest = max(self.width, self.n_determinants * self._n_electrons)
        jet_bytes = (3 * self._n_electrons + 2) * self._n_electrons * widest * electrons.element_size()
        chunks = memory.chunks(len(electrons), 6 * jet_bytes, electrons.device)
        jet = torch.cat([self._jet(electrons[chunk]) for chunk in chunks], dim=1)
        return jet[1:-1].T.reshape(electrons.shape), jet[-1]

    def forward_without_autograd(self, electrons: Tensor) -> Tensor:
        return self._signed(electrons, InPlace())[1]

    def _signed(self, electrons: Tensor, arithmetic: Plain) -> tuple[Tensor, Tensor]:
        matrices, separations = self._matrices(electrons, arithmetic)
        signs, logs = torch.linalg.slogdet(matrices)
        # On a node every log is -inf. The floor keeps the result -inf there, and not NaN.
        largest = logs.detach().amax(1, keepdim=True).clamp(min=torch.finfo(logs.dtype).min)
        total = (signs * (logs - largest).exp()).sum(1)
        log_psi = total.abs().log() + largest[:, 0]
        if self.cusp is not None:
            log_psi = log_psi + self.cusp.terms(separations, self._n_up)[0].sum((1, 2, 3))
        return total.sign(), log_psi

    def _matrices(self, electrons: Tensor, arithmetic: Plain) -> tuple[Tensor, Tensor]:
        """Return the orbital matrices, and the distances between electrons, `(n, i, j, 1)`, as values or as jets."""
        linear, activate = arithmetic.linear, arithmetic.residual_tanh
        singles, pairs, distances = arithmetic.features(*self._differences(electrons))
        separations = pairs[..., 3:].clone()
        for layer, pair_layer in zip_longest(self.layers, self.pair_layers):
            pair_means = [arithmetic.pair_mean(pairs, spin) for spin in self._spins]
            singles = activate(singles, layer(singles, pair_means, self._spins, linear))
            if isinstance(pair_layer, nn.Linear):
                pairs = activate(pairs, linear(pair_layer, pairs))
        by_spin = list(zip(cast(Iterable[Orbitals], self.orbitals), self._spins, strict=True))
        rows = torch.cat([linear(each.linear, singles[..., spin, :]) for each, spin in by_spin], dim=-2)
        envelopes = torch.cat(
            [arithmetic.envelopes(each, distances[..., spin, :, :]) for each, spin in by_spin], dim=-2
        )
        orbitals = arithmetic.enveloped(rows, envelopes).unflatten(-1, (self.n_determinants, self._n_electrons))
        return orbitals.transpose(-3, -2), separations

    def _jet(self, electrons: Tensor) -> Tensor:
        """Return the jet of log|ψ|."""
        matrices, separations = self._matrices(electrons, Jets())
        jet = laplacian.log_sum(*laplacian.log_determinant(matrices))
        if self.cusp is not None:
            terms, ranges = self.cusp.terms(separations[0], self._n_up)
            local = laplacian.chain(separations, terms, -terms / ranges, 2 * terms / ranges.square())
            jet += self._n_electrons * laplacian.pair_mean(local, slice(None)).sum((2, 3))
        return jet

    def _differences(self, electrons: Tensor) -> tuple[Tensor, Tensor]:
        if electrons.shape[1:] != (self._n_electrons, 3):
            raise ValueError(
                f"This FermiNet takes electrons of shape (n, {self._n_electrons}, 3), got {tuple(electrons.shape)}."
            )
        nuclei = self._nuclei.to(electrons.dtype).to(electrons.device)
        return electrons[:, :, None] - nuclei, electrons[:, :, None] - electrons[:, None]
