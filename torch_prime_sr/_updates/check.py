"""Comparing a model's updates with its forward pass, the first time that they are used."""

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn

from torch_prime_sr._devices import CPU
from torch_prime_sr._updates.base import TorchUpdates
from torch_prime_sr._wavefunctions import fast_paths, wavefunction
from torch_prime_sr._wavefunctions.modules import substituted
from torch_prime_sr.spaces import Space
from torch_prime_sr.spaces._shifts import Shifts

_N_WALKERS, _N_MOVES, _N_CANDIDATES = 4, 6, 64
_MOST_SHOWN = 6
_PERTURBATION = 0.05


def check_once(
    model: nn.Module,
    x: Tensor,
    space: Space,
    shifts: Shifts,
    width: int,
    updates_at: Callable[[Tensor], TorchUpdates | None],
) -> None:
    """Refuse updates whose ratios for some of `shifts` are not those of `forward`, at first or after some moves."""
    key, done = ("updates", space, width), fast_paths.settled(model)
    if key in done:
        return
    generator, x = torch.Generator(CPU).manual_seed(0), x[:_N_WALKERS].clone()
    with substituted(model, _parameters_after_a_step(model, space.random_states(8, generator).to(x), generator)):
        if (updates := updates_at(x)) is None:
            return
        modes, changes = _some_moves(x, space, shifts, width, generator)
        _compare(model, x, modes, changes, updates.ratios(modes, changes), "ratios")
        for round_ in range(3):
            # Each time another walker stays, as after a rejection.
            changes = changes[:, round_] * (torch.arange(len(x), device=x.device) != 1 + round_)[:, None]
            updates.move(modes[:, round_].contiguous(), changes)
            x = x.scatter_add(1, modes[:, round_], changes)
            modes, changes = _some_moves(x, space, shifts, width, generator)
        _compare(model, x, modes, changes, updates.ratios(modes, changes), "move")
    done.add(key)


def is_a_users(method: object) -> bool:
    """Return whether a method was written outside this library."""
    return callable(method) and not getattr(method, "__module__", "").startswith("torch_prime_sr.")


def _parameters_after_a_step(model: nn.Module, x: Tensor, generator: torch.Generator) -> dict[int, Tensor]:
    """Return other parameters, by the ids of the present ones, since weights that start at zero would hide a fault.

    They move along centred gradients, as in training. Noise would break what updates may rely on, such as `V = Vᵀ`.
    """
    parameters = [parameter for parameter in model.parameters() if parameter.requires_grad]
    with wavefunction.differentiating(model, x):
        logs = model(x)
        if not (parameters and logs.requires_grad):
            return {}
        weights = torch.randn(len(x), generator=generator, dtype=logs.dtype, device=CPU).to(x.device)
        gradients = torch.autograd.grad(
            ((weights - weights.mean()) * logs).real.sum(), parameters, materialize_grads=True
        )
    return {
        id(parameter): parameter.detach() + _PERTURBATION * (gradient / gradient.abs().max()).nan_to_num(0, 0, 0)
        for parameter, gradient in zip(parameters, gradients, strict=True)
        if parameter.numel()
    }


def _some_moves(
    x: Tensor, space: Space, shifts: Shifts, width: int, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """Return modes and changes, `(n, _N_MOVES, width)`: allowed ones of each size up to `width`, and last none."""
    sizes, shape = shifts.sizes, (len(x), _N_CANDIDATES)
    chances = (sizes <= width) / sizes.bincount()[sizes]
    choices = torch.multinomial(chances, math.prod(shape), True, generator=generator).view(shape)
    modes, steps = shifts.padded(choices.to(x.device), width)
    changes = space.allowed_changes(x[:, None].expand(-1, _N_CANDIDATES, -1), modes, steps)
    picked = (changes == 0).all(2).long().argsort(dim=1, stable=True)[:, :_N_MOVES, None].expand(-1, -1, width)
    modes, changes = modes.gather(1, picked), changes.gather(1, picked)
    changes[:, -1] = 0
    return modes, changes


def _compare(model: nn.Module, x: Tensor, modes: Tensor, changes: Tensor, found: Tensor, method: str) -> None:
    others = x[:, None].expand(-1, _N_MOVES, -1).scatter_add(2, modes, changes)
    signs, logs = wavefunction.signed(model, others.flatten(0, 1))
    logs = logs.view(len(x), -1)
    # The last move changes nothing.
    expected = (logs - logs[:, -1:]).exp()
    if signs is not None:
        expected = expected * signs.view(len(x), -1) / signs.view(len(x), -1)[:, -1:]
    # Near a node ψ(x) has few digits, which shows in large ratios.
    eps, sizes = torch.finfo(x.dtype).eps, expected.abs()
    tolerance = 30 * eps**0.5 + 100 * eps * sizes.amax(1, keepdim=True) * (1 + logs.real[:, -1:].abs())
    # A ratio that is not finite only asks for forward passes, unless the model's own method never gives another.
    is_wrong = found.isfinite() & ((found - expected).abs() > tolerance * (1 + sizes))
    if not found.isfinite().any() and expected.isfinite().all():
        if is_a_users(fast_paths.method(model, "updates")):
            is_wrong = ~is_wrong
        else:
            cure = "Look for states on which the ψ of one of its parts is zero, or nearly so"
            fast_paths.say_lost(model, "the updates of its parts give no finite ratio", cure)
    if not is_wrong.any():
        return
    walker, move = is_wrong.nonzero()[0].tolist()
    names = [type(part).__name__ for part in model.modules() if is_a_users(getattr(part, "updates", None))]
    name = " or ".join(dict.fromkeys(names)) or type(model).__name__
    fault = (
        "its method ratios is wrong"
        if method == "ratios"
        else "its ratios are wrong after its method move was called, so move does not bring all its tables up to date"
    )
    raise ValueError(
        f"What {name}.updates returns disagrees with forward: {fault}. At slightly changed parameters, adding "
        f"{changes[walker, move, :_MOST_SHOWN].tolist()} at the modes {modes[walker, move, :_MOST_SHOWN].tolist()}"
        f"{' and so on' * (modes.shape[2] > _MOST_SHOWN)} gives ψ(x')/ψ(x) = {found[walker, move].item():.6g} by the "
        f"updates and {expected[walker, move].item():.6g} by forward. A move may change any number of modes, and may "
        "list a mode again with a change of 0. Correct the method, or remove updates."
    )
