"""OrbitalNet's moves of one electron, and its Jacobian, on any device and in any precision."""

from contextlib import ExitStack
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor, nn

from torch_prime_sr._devices import memory
from torch_prime_sr._jacobian.blocks import Block, DenseBlock
from torch_prime_sr._wavefunctions import wavefunction
from torch_prime_sr._wavefunctions.modules import substituted
from torch_prime_sr.models._determinants import check_electrons
from torch_prime_sr.models._orbital_net import equations
from torch_prime_sr.models._orbital_net.equations import Electrons
from torch_prime_sr.models._orbital_net.jets import gradient_and_laplacian

if TYPE_CHECKING:
    from torch_prime_sr.models._orbital_net.model import OrbitalNet

# The memory of one move, as a multiple of that of the electrons' features.
_FEATURES_PER_MOVE = 10


class _State(NamedTuple):
    """What a forward pass leaves for the moves. The amplitude is without the cusp factor."""

    electrons: Electrons
    inputs: Tensor
    signs: Tensor
    logs: Tensor
    cusps: Tensor


class TorchOrbitalNet:
    """The `ElectronShortcuts` and the derivatives of a model. A move remakes only the moved electron's messages."""

    is_compiled = False

    def __init__(self, net: "OrbitalNet") -> None:
        self._net, self._n_electrons = net, net.molecule.n_electrons
        features = self._n_electrons * max(net.width, len(net.output_scales)) * net.log_weights.itemsize
        self.bytes_per_ratio = _FEATURES_PER_MOVE * features
        self._bytes_per_pass = self.bytes_per_ratio * (1 + self._n_electrons // 3)

    def signed(self, electrons: Tensor) -> tuple[Tensor, Tensor]:
        signs, logs = zip(*map(self._net.signed, self._chunks(electrons, self._bytes_per_pass)), strict=True)
        return torch.cat(signs), torch.cat(logs)

    def sweep(self, walkers: Tensor, proposed: Tensor, thresholds: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        chunks = memory.chunks(len(walkers), 2 * self.bytes_per_ratio, walkers.device)
        pieces = (self._sweep(walkers[rows], proposed[rows], thresholds[rows]) for rows in chunks)
        signs, logs, accepted = (torch.cat(each) for each in zip(*pieces, strict=True))
        return signs, logs, accepted

    def ratios(self, electrons: Tensor, rows: Tensor, moved: Tensor, points: Tensor) -> Tensor:
        with torch.no_grad():
            state = self._state(electrons)
        spins, kinds, ratios = equations.spins_of(self._net, points), equations.kinds_of(self._net, points), []
        for run in memory.chunks(len(rows), points.shape[1] * self.bytes_per_ratio, points.device):
            own, which = rows[run], moved[run]
            others = Electrons(*(each[own] for each in state.electrons))
            old = Electrons(*(each[own, which, None] for each in state.electrons))
            new = equations.place(self._net, points[run], spin := spins[which, None])
            _, signs, logs, cusps = self._moved(others, state.inputs[own], old, new, spin, kinds[:, which, None])
            ratios.append(signs * state.signs[own, None] * (logs - state.logs[own, None] + cusps).exp())
        return torch.cat(ratios)

    def gradient_and_laplacian(self, electrons: Tensor) -> tuple[Tensor, Tensor]:
        check_electrons(self._net, electrons, self._n_electrons)
        return gradient_and_laplacian(self._net, electrons)

    def jacobian(self, electrons: Tensor) -> list[Block]:
        """Samples do not mix, so one backward pass gives each its own gradient at each layer's output."""
        layers = [module for module in self._net.modules() if isinstance(module, nn.Linear)]
        rows = [self._jacobian(layers, some) for some in self._chunks(electrons, 2 * self._bytes_per_pass)]
        return [DenseBlock((self._net.log_weights, *(layer.weight for layer in layers)), torch.cat(rows))]

    def _chunks(self, electrons: Tensor, bytes_per_sample: int) -> list[Tensor]:
        check_electrons(self._net, electrons, self._n_electrons)
        return [electrons[rows] for rows in memory.chunks(len(electrons), bytes_per_sample, electrons.device)]

    def _state(self, positions: Tensor) -> _State:
        spins, pieces = equations.spins_of(self._net, positions), []
        for some in self._chunks(positions, self._bytes_per_pass):
            electrons = equations.place(self._net, some, spins)
            inputs, cusps = equations.exchange_messages(self._net, electrons)
            pieces.append((*electrons, inputs, *equations.amplitude(self._net, inputs, electrons.functions), cusps))
        *of_electrons, inputs, signs, logs, cusps = (torch.cat(each) for each in zip(*pieces, strict=True))
        return _State(Electrons(*of_electrons), inputs, signs, logs, cusps)

    def _sweep(self, walkers: Tensor, proposed: Tensor, thresholds: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        electrons, inputs, signs, logs, cusps = self._state(walkers)
        spins, kinds, accepted = equations.spins_of(self._net, walkers), equations.kinds_of(self._net, walkers), []
        offered = equations.place(self._net, proposed, spins)
        for index in range(self._n_electrons):
            old, new = (Electrons(*(each[:, index, None] for each in some)) for some in (electrons, offered))
            found = self._moved(electrons, inputs, old, new, spins[index], kinds[:, None, index, None])
            new_inputs, new_signs, new_logs, change = (each[:, 0] for each in found)
            accepted.append(accept := 2 * (new_logs - logs + change) > thresholds[:, index])
            signs, logs, cusps = new_signs.where(accept, signs), new_logs.where(accept, logs), cusps + change * accept
            inputs = new_inputs.where(accept[:, None, None], inputs)
            for before, after in zip(old, new, strict=True):  # They are views of `electrons`.
                before.copy_(after.where(accept[:, None, None], before))
        return signs, logs + cusps, torch.stack(accepted, 1)

    def _moved(
        self, electrons: Electrons, inputs: Tensor, old: Electrons, new: Electrons, spins: Tensor, kinds: Tensor
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Put each walker's electron `old`, `(n, 1, ·)`, at each of the places `new`, `(n, m, ·)`.

        `spins` is its spin, `(n, 1, 1)`, and `kinds` are those of its pairs, `(2, n, 1, n_electrons, 1)`. Returned
        for each place are the last layer's inputs, the sign and the logarithm of `amplitude`, and the change of the
        cusp factor's logarithm.
        """
        net = self._net
        # The old place comes first, for the messages that must be taken out again.
        positions, receivers, senders = (torch.cat(each, 1)[:, :, None] for each in zip(old[:3], new[:3], strict=True))
        even, odd, cusps = equations.pair_features(net, positions - electrons.positions[:, None], kinds)
        even, odd = equations.of_kind(net.even_filters, even, kinds), equations.of_kind(net.odd_filters, odd, kinds)
        sent = (even - odd) * equations.gates(electrons.receivers[:, None], senders)
        incoming = (even[:, 1:] + odd[:, 1:]) * equations.gates(receivers[:, 1:], electrons.senders[:, None])
        of_others = inputs[:, None] + equations.of_kind(net.mixing, sent[:, 1:] - sent[:, :1], kinds)
        of_moved = new.inputs + equations.received(net, incoming, spins)
        inputs = torch.lerp(of_moved[:, :, None], of_others, stays := kinds.sum(0))
        functions = torch.lerp(new.functions[:, :, None], electrons.functions[:, None], stays)
        cusps = cusps.sum((2, 3))
        return inputs, *equations.amplitude(net, inputs, functions), cusps[:, 1:] - cusps[:, :1]

    def _jacobian(self, layers: list[nn.Linear], electrons: Tensor) -> Tensor:
        net, calls = self._net, dict[nn.Module, tuple[Tensor, Tensor]]()

        def record(layer: nn.Module, inputs: tuple[Tensor], output: Tensor) -> None:
            calls[layer] = inputs[0].detach(), output.requires_grad_()

        log_weights = net.log_weights.detach().expand(len(electrons), -1).requires_grad_()
        with ExitStack() as stack:
            stack.enter_context(wavefunction.differentiating(net, electrons))
            stack.enter_context(substituted(net, {id(net.log_weights): log_weights}))
            for layer in layers:
                stack.enter_context(layer.register_forward_hook(record))
            total = net(electrons).sum()
        first, *gradients = torch.autograd.grad(total, [log_weights, *(output for _, output in calls.values())])
        columns = {
            layer: (gradient.flatten(1, -2).mT @ inputs.flatten(1, -2)).flatten(1)
            for (layer, (inputs, _)), gradient in zip(calls.items(), gradients, strict=True)
        }
        # The output layer of a spin without electrons is never called.
        unused = {layer: first.new_zeros(len(first), layer.weight.numel()) for layer in layers if layer not in calls}
        return torch.cat([first, *((columns | unused)[layer] for layer in layers)], 1)
