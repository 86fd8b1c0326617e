"""A Jastrow factor of spins ½, fitted to a model, as a guide that has no nodes and makes a jump very cheap."""

from functools import cached_property
from typing import Any

import scipy.sparse.linalg
import torch
from torch import Tensor, nn

from torch_prime_sr._devices import CPU
from torch_prime_sr._updates.base import TorchUpdates
from torch_prime_sr._updates.jumps import Terms, Walkers
from torch_prime_sr.operators._connections import Connections
from torch_prime_sr.spaces._shifts import Shifts

_N_ITERATIONS = 40
# A call of this walk is short, and a thread that starts late would leave the other idle for a good part of it.
_N_TURNS = 6
# Beside a node the ratios are huge, and say little about the state.
_LARGEST_WEIGHT = 10
# Independent spins give each wave a variance of 1. Above this, its square aims so many standard deviations higher.
_SOFT_VARIANCE, _MARGIN = 4, 0.3


class Jastrow(nn.Module):
    """`log ψ = x·Vx / 2 + a·x`, with symmetric `couplings` V whose diagonal is zero, and `fields` a."""

    couplings: Tensor
    fields: Tensor

    def __init__(self, couplings: Tensor, fields: Tensor) -> None:
        super().__init__()
        self.register_buffer("couplings", couplings)
        self.register_buffer("fields", fields)

    def forward(self, x: Tensor) -> Tensor:
        return (torch.addmm(self.fields, x, self.couplings, alpha=0.5) * x).sum(1)

    def updates(self, x: Tensor) -> "JastrowUpdates":
        return JastrowUpdates(self, x)


def log_ratios(couplings: Tensor, slopes: Tensor, modes: Tensor, changes: Tensor) -> Tensor:
    """Return what moves add to log ψ, `(n, k)`, given its `slopes` `Vx + a`. `modes` may have a single row."""
    linear = slopes.gather(1, modes.expand_as(changes).flatten(1)).view_as(changes)
    pairs = couplings[modes[..., None], modes[..., None, :]] * changes[..., None, :]
    return ((linear + pairs.sum(3) / 2) * changes).sum(2)


class JastrowUpdates(TorchUpdates):
    can_vanish = can_fail = False

    def __init__(self, model: Jastrow, start: Tensor) -> None:
        super().__init__(model, start)
        self._couplings, self._slopes = model.couplings, torch.addmm(model.fields, start, model.couplings)

    def ratios(self, modes: Tensor, changes: Tensor) -> Tensor:
        return log_ratios(self._couplings, self._slopes, modes, changes).exp()

    def propose(self, modes: Tensor, changes: Tensor) -> Tensor:
        self._proposed = modes, changes
        return self.ratios(modes[:, None], changes[:, None])[:, 0]

    def accept(self, accepted: Tensor) -> None:
        modes, changes = self._proposed
        self._slopes += (self._couplings[modes] * (changes * accepted[:, None])[..., None]).sum(1)


class CompiledJastrow:
    """The `CompiledWalk` of a Jastrow factor in float64."""

    def __init__(self, model: Jastrow, shifts: Shifts) -> None:
        self._model, self._shifts = model, shifts

    def can_walk(self, shifts: Shifts) -> bool:
        return shifts.width <= 2

    def walk(self, terms: Terms, shifts: Shifts, walkers: Walkers) -> None:
        from torch_prime_sr._gfmc import jastrow_kernels
        from torch_prime_sr._kernels.lanes import run_on_blocks

        run_on_blocks(jastrow_kernels.walk, (self._tables, terms), *walkers, n_turns=_N_TURNS)

    @cached_property
    def _tables(self) -> Any:
        from torch_prime_sr._gfmc.jastrow_kernels import JastrowTables

        couplings = nn.functional.pad(self._model.couplings, (0, 1, 0, 1))
        sites, steps = self._shifts.padded(torch.arange(len(self._shifts), device=CPU), 2)
        sites = torch.where(steps > 0, sites, len(couplings) - 1)
        factors = torch.stack([4 * couplings, -4 * couplings], dim=1).exp()
        tables = couplings, self._model.fields, factors, sites.to(torch.uint32), factors[sites[:, 0], :, sites[:, 1]]
        return JastrowTables(*(table.contiguous().numpy() for table in tables))


def fitted(x: Tensor, shifts: Shifts, elements: Tensor, ratios: Tensor) -> Jastrow:
    """Return the factor whose ratios best match the sizes of a model's, `(n, n_shifts)`, at its samples `x`.

    The fit is by least squares of the logarithms, each weighted with the rate of its jump. If the model were the ground
    state, that sum would be the factor's error in energy, to second order.
    """
    x, sizes, n_sites = x.double().cpu(), ratios.abs().cpu().double().nan_to_num(0, 0, 0), x.shape[1]
    roots = (elements.abs().cpu() * sizes.clamp(max=_LARGEST_WEIGHT)).sqrt()
    modes, steps = shifts.padded(torch.arange(len(shifts), device=CPU)[None], shifts.width)
    changes = -2 * x[:, modes[0]] * steps

    def parts(numbers: Tensor) -> tuple[Tensor, Tensor]:
        # The fields take the place of the diagonal.
        square = numbers.view(n_sites, n_sites)
        return square + square.T - 2 * square.diagonal().diag(), square.diagonal()

    def predicted(numbers: Tensor) -> Tensor:
        couplings, fields = parts(numbers)
        return (roots * log_ratios(couplings, torch.addmm(fields, x, couplings), modes, changes)).flatten()

    _, transposed = torch.func.vjp(predicted, x.new_zeros(n_sites**2))[:2]
    design = scipy.sparse.linalg.LinearOperator(
        (roots.numel(), n_sites**2),
        lambda numbers: predicted(torch.from_numpy(numbers).double()).numpy(),
        lambda residuals: transposed(torch.from_numpy(residuals))[0].numpy(),
        dtype=float,
    )
    targets = torch.xlogy(roots, sizes).flatten().numpy()
    couplings, fields = parts(torch.from_numpy(scipy.sparse.linalg.lsqr(design, targets, iter_lim=_N_ITERATIONS)[0]))
    return Jastrow(couplings, fields.clone())


def waves_of(connections: Connections) -> Tensor:
    """Return the eigenvectors of the graph of an operator's bonds, as columns. On a crystal they are plane waves."""
    graph = torch.zeros((connections.space.n_modes,) * 2, dtype=torch.float64, device=CPU)
    for term in (*connections.polynomials, *connections.polynomials[()]):
        if len(term) == 2:
            graph[term[0][0], term[1][0]] = graph[term[1][0], term[0][0]] = 1
    return torch.linalg.eigh(graph).eigenvectors  # type: ignore[no-any-return]


def matched(factor: Jastrow, waves: Tensor, own: Tensor, projected: Tensor, step: float) -> Jastrow:
    """Return a factor under which each of the `waves` fluctuates more nearly as it does in the ground state.

    `own` are samples of the factor, and `projected` are walkers that it has guided. A fit of ratios hardly sees the
    slow collective waves, such as the order parameter, because they cost little energy. But if one is too narrow, a
    finite population never reaches its tails. So each wave's square gets this `step` of Newton's method. The
    widest waves aim beyond the projected walkers, since those are a finite population themselves.
    """
    centre = torch.cat([own, projected]).mean(0)
    before, after = (((x - centre) @ waves).square() for x in (own, projected))
    covariance = torch.cat([before, after]).T.cov()
    # The extra diagonal is against noise, and for a wave that is conserved.
    covariance = 0.8 * covariance + (0.2 * covariance.diagonal() + 1e-3).diag()
    targets = after.mean(0) + _MARGIN * after.std(0) * (after.mean(0) > _SOFT_VARIANCE)
    steps = step * torch.linalg.solve(covariance, targets - before.mean(0))
    change = 2 * (waves * steps) @ waves.T
    return Jastrow(factor.couplings + change.triu(1) + change.triu(1).T, factor.fields - change @ centre)
