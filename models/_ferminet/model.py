"""FermiNet: a sum of determinants of orbitals that each depend on all electrons."""

from collections.abc import Iterator
from itertools import zip_longest

import torch
from torch import Tensor, nn

from torch_prime_sr._input import checks
from torch_prime_sr._kernels import inference
from torch_prime_sr._laplacian.forward import forward_laplacian
from torch_prime_sr._molecules.molecule import Molecule
from torch_prime_sr.models._determinants import Cusp, DeterminantNetwork, Inputs, OrbitalLayer, new_linear
from torch_prime_sr.models._ferminet.fused import can_fuse, fused_stream
from torch_prime_sr.models._ferminet.layers import Mixing


class FermiNet(DeterminantNetwork):
    """The FermiNet wavefunction for molecules (Pfau et al., 2020), with dense determinants and isotropic envelopes.

    The default sizes are those of the PRIME-SR paper.

    Args:
        molecule: The nuclei and the numbers of electrons.
        width: The number of features of each electron, in the one-electron stream.
        pair_width: The number of features of each pair of electrons, in the two-electron stream.
        n_layers: The number of residual tanh layers.
        n_determinants: The number of determinants that are summed.
        dtype: The parameters' dtype.
        cusp: Whether to multiply by a Jastrow factor with the exact cusp where two electrons meet.
    """

    part_types = (nn.ModuleList, nn.Linear, Mixing, OrbitalLayer, Cusp)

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
        super().__init__(molecule, width, n_determinants, dtype)
        pair_width, later = checks.integer("pair_width", pair_width), checks.integer("n_layers", n_layers) - 1
        inputs = [(4 * len(molecule.symbols), 4), *[(width, pair_width)] * later]
        self.layers = nn.ModuleList(Mixing(*sizes, width, len(self._spins), dtype) for sizes in inputs)
        self.pair_layers = nn.ModuleList(new_linear(size, pair_width, dtype) for _, size in inputs[:later])
        self._add_orbitals(cusp, dtype)

    def gradient_and_laplacian(self, electrons: Tensor) -> tuple[Tensor, Tensor]:
        """Return the gradient of log|ψ|, `(n, n_electrons, 3)`, and its Laplacian, `(n,)`, by `forward_laplacian`."""
        return forward_laplacian(self, electrons)

    def _features(self, inputs: Inputs) -> Tensor:
        singles = torch.cat([inputs.from_nuclei, inputs.distances], -1).flatten(-2)
        all_pairs = self._pairs(torch.cat([inputs.between, inputs.separations], -1))
        if can_fuse(self.layers, singles, self.width):
            return fused_stream(self.layers, singles, all_pairs, self._spins)
        for layer, pairs in zip(self.layers, all_pairs, strict=True):
            singles = _residual_tanh(singles, layer(singles, pairs, self._spins))
        return singles

    def _pairs(self, pairs: Tensor) -> Iterator[Tensor]:
        """Yield the pair features, `(n, i, j, ·)`, that each one-electron layer reads."""
        for _, layer in zip_longest(self.layers, self.pair_layers):
            yield pairs
            if layer is not None:
                pairs = _residual_tanh(pairs, inference.linear(layer, pairs))


def _residual_tanh(old: Tensor, inputs: Tensor) -> Tensor:
    return inference.tanh(inputs, plus=old if old.shape == inputs.shape else None)
