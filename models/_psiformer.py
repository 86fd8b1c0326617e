"""Psiformer: determinants of orbitals in which the electrons meet through self-attention."""

import torch
from torch import Tensor, nn

from torch_prime_sr._devices.constants import placed
from torch_prime_sr._input import checks
from torch_prime_sr._kernels import inference
from torch_prime_sr._molecules.molecule import Molecule
from torch_prime_sr.models._determinants import Cusp, DeterminantNetwork, Inputs, OrbitalLayer, new_linear


class AttentionBlock(nn.Module):
    """Self-attention and then a tanh layer, each added to its input."""

    def __init__(self, width: int, n_heads: int, dtype: torch.dtype) -> None:
        super().__init__()
        self.n_heads = n_heads
        self.attend = new_linear(width, 3 * width, dtype, bias=False)
        self.merge = new_linear(width, width, dtype, bias=False)
        self.dense = new_linear(width, width, dtype)

    def forward(self, features: Tensor) -> Tensor:
        """Take and return `(n, n_electrons, width)`."""
        heads = inference.linear(self.attend, features).view(*features.shape[:2], 3, self.n_heads, -1)
        queries, keys, values = heads.permute(2, 0, 3, 1, 4).unbind()
        attended = inference.attention(queries, keys, values).transpose(1, 2).flatten(2)
        features = features + inference.linear(self.merge, attended)
        return inference.tanh(inference.linear(self.dense, features), plus=features)


class Psiformer(DeterminantNetwork):
    """The Psiformer, a self-attention wavefunction for molecules (von Glehn, Spencer and Pfau, 2023).

    The default sizes are those of their small network. It has no layer norm. It has no features of electron pairs
    either, so it always includes a Jastrow factor with the exact cusp where two electrons meet.

    Args:
        molecule: The nuclei and the numbers of electrons.
        width: The number of features of each electron. It must be a multiple of `n_heads`.
        n_layers: The number of self-attention blocks.
        n_heads: The number of attention heads in each block.
        n_determinants: The number of determinants that are summed.
        dtype: The parameters' dtype.
    """

    part_types = (nn.ModuleList, nn.Linear, AttentionBlock, OrbitalLayer, Cusp)

    def __init__(
        self,
        molecule: Molecule,
        width: int = 256,
        n_layers: int = 4,
        n_heads: int = 4,
        n_determinants: int = 16,
        dtype: torch.dtype = torch.float32,
    ) -> None:
        super().__init__(molecule, width, n_determinants, dtype)
        if width % checks.integer("n_heads", n_heads):
            raise ValueError(f"The width, {width}, must be a multiple of the number of heads, {n_heads}.")
        self.embedding = new_linear(4 * len(molecule.symbols) + 1, width, dtype, bias=False)
        blocks = range(checks.integer("n_layers", n_layers))
        self.layers = nn.ModuleList(AttentionBlock(width, n_heads, dtype) for _ in blocks)
        self._add_orbitals(True, dtype)

    def _features(self, inputs: Inputs) -> Tensor:
        # Lengths grow only as their logarithm, or a distant electron would saturate the attention.
        lengths = inputs.distances.log1p()
        vectors = inputs.from_nuclei * (lengths / inputs.distances).nan_to_num(nan=1.0)
        spins = placed(_spins, lengths, self._n_electrons, self._n_up).expand(len(lengths), -1, -1)
        features = inference.linear(
            self.embedding, torch.cat([torch.cat([vectors, lengths], -1).flatten(2), spins], -1)
        )
        for layer in self.layers:
            features = layer(features)
        return features


def _spins(n_electrons: int, n_up: int) -> list[list[int]]:
    return [[1 if index < n_up else -1] for index in range(n_electrons)]
