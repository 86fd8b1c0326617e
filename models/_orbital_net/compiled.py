"""OrbitalNet's compiled passes, from tensors to tensors. `TorchOrbitalNet` is their twin."""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torch_prime_sr._jacobian.blocks import Block, DenseBlock
from torch_prime_sr._kernels.compiled import Array
from torch_prime_sr._kernels.lanes import WIDTH, from_blocks, run_on_blocks, to_blocks
from torch_prime_sr.models._determinants import check_electrons
from torch_prime_sr.models._orbital_net import jacobian_kernels, laplacian_kernels, move_kernels
from torch_prime_sr.models._orbital_net.layer_kernels import Network

if TYPE_CHECKING:
    from torch_prime_sr.models._orbital_net.model import OrbitalNet

# In Bohr. Both the round-off of float32 and the error of a central difference are then near a relative 1e-4.
_DIFFERENCE = 0.01
_TABLES = (
    *("roundings", "nuclear_scales", "pair_scales", "shell_atoms", "shell_momenta", "exponents", "coefficients"),
    "output_scales",
)


class CompiledOrbitalNet:
    """The `ElectronShortcuts` and the derivatives of a float32 model on the CPU, at its present parameters."""

    is_compiled = True

    def __init__(self, model: "OrbitalNet") -> None:
        self._model, molecule = model, model.molecule
        self.bytes_per_ratio = 256 * len(molecule.symbols)
        self._net = Network(
            n_up=molecule.n_up,
            n_electrons=molecule.n_electrons,
            n_first=model.occupied.shape[-1],
            output_offsets=_array(model.output_offsets.expand(2, -1)),
            cusp_range=model.cusp_range,
            cusp_strength=model.cusp_strength,
            nuclei=_array(molecule.positions),
            # Without a sign, an index needs no test for counting from the end.
            occupied=_array(model.occupied).astype(np.uint32),
            outputs=_stacked(model.outputs) * _array(model.output_scales)[:, None],
            weights=_array(model.signs * model.log_weights.exp()),
            **{name: _array(getattr(model, name)) for name in _TABLES},
            **{name: _array(getattr(model, name).weight) for name in ("embedding", "own")},
            **{name: _stacked(getattr(model, name)) for name in ("even_filters", "odd_filters", "mixing")},
        )

    def signed(self, electrons: Tensor) -> tuple[Tensor, Tensor]:
        return self.sweep(electrons, electrons[:, :0], electrons[:, :0, 0])[:2]

    def sweep(self, walkers: Tensor, proposed: Tensor, thresholds: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        results = self._run(move_kernels.sweep, (2 + proposed.shape[1],), walkers, proposed, thresholds)
        return results[:, 0], results[:, 1], results[:, 2:] > 0

    def ratios(self, electrons: Tensor, rows: Tensor, moved: Tensor, points: Tensor) -> Tensor:
        if not points.requires_grad:
            return self._ratios(electrons, rows, moved, points)
        # Autograd cannot see into the loops, so it is given the slopes of central differences.
        steps = _DIFFERENCE * torch.eye(3, dtype=points.dtype, device=points.device)
        around = points.detach()[:, :, None] + torch.cat([torch.zeros_like(steps[:1]), steps, -steps])
        found = self._ratios(electrons, rows, moved, around.flatten(1, 2)).view(around.shape[:3])
        centre, ahead, behind = torch.split(found, [1, 3, 3], -1)
        return centre[..., 0] + ((ahead - behind) / (2 * _DIFFERENCE) * (points - points.detach())).sum(-1)

    def _ratios(self, electrons: Tensor, rows: Tensor, moved: Tensor, points: Tensor) -> Tensor:
        ratios, n_up = points.new_empty(points.shape[:2]), self._net.n_up
        for first, chosen in ((0, moved < n_up), (n_up, moved >= n_up)):
            if len(some := electrons[rows[chosen]]):
                # All lanes must move one electron. Exchanging two of a spin leaves every ratio as it is.
                places = torch.arange(len(some), device="cpu"), moved[chosen]
                some[:, first], some[places] = some[places], some[:, first].clone()
                kernel = move_kernels.ratios
                ratios[chosen] = self._run(kernel, (points.shape[1],), some, points[chosen], settings=(first,))
        return ratios

    def swap_ratios(self, electrons: Tensor) -> Tensor:
        """Return `ψ'/ψ`, `(n, n_up)`, where each electron of spin up changes places with the last one of spin down."""
        return self._run(move_kernels.swaps, (self._net.n_up,), electrons)

    def gradient_and_laplacian(self, electrons: Tensor) -> tuple[Tensor, Tensor]:
        results = self._run(laplacian_kernels.differentiate, (self._net.n_electrons + 1, 3), electrons)
        return results[:, :-1], results[:, -1, 0]

    def jacobian(self, electrons: Tensor) -> list[Block]:
        model = self._model
        by_kind = (
            layers[kind] for kind in range(2) for layers in (model.even_filters, model.odd_filters, model.mixing)
        )
        layers: list[Any] = [model.embedding, model.own, *by_kind, *model.outputs]
        parameters = (*(each.weight for each in layers), model.log_weights)
        n_columns = sum(each.numel() for each in parameters)
        blocks = self._blocks(electrons)
        rows = blocks.new_empty(len(blocks), WIDTH, n_columns)
        run_on_blocks(jacobian_kernels.differentiate, (self._net,), blocks, rows)
        rows[..., -model.n_determinants :] *= torch.from_numpy(self._net.weights)
        return [DenseBlock(parameters, rows.flatten(0, 1)[: len(electrons)])]

    def _blocks(self, electrons: Tensor) -> Tensor:
        # The kernels check no index.
        check_electrons(self._model, electrons, self._net.n_electrons)
        return to_blocks(electrons.detach().float())

    def _run(
        self,
        kernel: Callable[..., None],
        shape: tuple[int, ...],
        electrons: Tensor,
        *others: Tensor,
        settings: tuple[int, ...] = (),
    ) -> Tensor:
        """Return a kernel's results, which have that shape for each walker."""
        blocks = self._blocks(electrons)
        results = blocks.new_empty(len(blocks), *shape, WIDTH)
        inputs = (to_blocks(each.detach().float()) for each in others)
        run_on_blocks(kernel, (self._net, *settings), blocks, *inputs, results)
        return from_blocks(results, len(electrons))


def _array(tensor: Tensor) -> Array:
    return np.ascontiguousarray(tensor.detach().numpy(), np.float32 if tensor.is_floating_point() else np.int64)


def _stacked(layers: Iterable[Any]) -> Array:
    return np.array([each.weight.detach().numpy() for each in layers], np.float32)
