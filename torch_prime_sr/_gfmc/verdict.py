"""What kind of result a projection has given, and the reasons to doubt it."""

from collections.abc import Mapping

from torch import Tensor, nn

from torch_prime_sr._estimates.statistics import Estimate
from torch_prime_sr._gfmc import exactness
from torch_prime_sr._gfmc.estimates import Energy
from torch_prime_sr._gfmc.exactness import Kind
from torch_prime_sr._gfmc.plan import Plan
from torch_prime_sr._gfmc.walk import Walk, as_samples
from torch_prime_sr._wavefunctions import wavefunction
from torch_prime_sr.operators._hamiltonian import LatticeHamiltonian

_FEWEST_SWEEPS = 30
# Two walkers have a common ancestor about `1 / (2 bias)` back in time. This is the least that will do, in sweeps.
_SHORTEST_ANCESTRY = 20

_BOUND = "so the energy is only an upper bound"
_SIGNED = (
    f"The Hamiltonian has no signs, but the model has signs, phases or zeros, {_BOUND}. For the exact energy, use a "
    "positive model, such as a real RBM."
)
_STARVED = (
    f"The model is zero, or nearly so, on states that the ground state has, and keeps the walkers out of them, {_BOUND}"
    ". Train it further with power='auto', or use a model without such zeros."
)
_CONSERVED = (
    "The Hamiltonian may conserve a quantity that its space does not fix. The walkers then stay in the sectors that "
    f"they began in, {_BOUND}. Fix that quantity, such as the magnetization, and compare its values."
)
_TRAPPED = (
    f"The state seems to lie above its own image with all spins turned over, which the walkers cannot reach, {_BOUND}. "
    "Train the model again from another start."
)
_LOST = f"Walkers were lost on states where the model is not finite, {_BOUND}. Check the model for overflow."
_COLLAPSED = (
    "The population has collapsed: a few walkers keep replacing all others, so the energy may be too high by more than "
    "its error bar. Train the model further. Or get more walkers, with one run five times as long as all so far."
)
_DRIFTING = "The energy was still changing, so it may be wrong by more than its error bar. Run for longer."


def of_walk(
    model: nn.Module,
    walk: Walk,
    hamiltonian: LatticeHamiltonian,
    walkers: Tensor,
    energy: Energy,
    has_phases: bool,
    loss_rate: float,
) -> tuple[Kind, list[str]]:
    """Return the kind of result, and why it is not exact if the Hamiltonian would allow that.

    `loss_rate` is the share of the walkers that were lost in unit time, which is what they add to the energy.
    """
    guide, connections, caveats = walk.guide, walk.connections, [_LOST] * (loss_rate > energy.error / 3)
    bound: Kind = "fixed-phase" if has_phases and guide is model else "fixed-node"
    if hamiltonian.needs_signs or wavefunction.can_change_sign(guide, as_samples(guide, walkers)):
        return bound, [
            *filter(None, [hamiltonian.find_caveat(model), _SIGNED * (not hamiltonian.needs_signs)]),
            *caveats,
        ]
    # A guide that was fitted to the model knows only the part of the space that the model has let it see.
    is_starved = exactness.has_walls(model, connections, energy.mean) or exactness.starves_walkers(
        guide, connections, walkers, energy.mean, energy.error
    )
    caveats += [_STARVED] * is_starved + [_CONSERVED] * (not exactness.is_connected(hamiltonian))
    caveats += [_TRAPPED] * exactness.is_above_its_mirror_image(connections, walkers, energy.error)
    return bound if caveats else "exact", caveats


def of_statistics(
    energy: Energy, plan: Plan, n_intervals: int, observables: Mapping[str, Estimate | None]
) -> list[str]:
    """Return the reasons why an error bar may be too small, or an observable is missing."""
    caveats = [_COLLAPSED] * (2 * energy.bias * plan.sweep * _SHORTEST_ANCESTRY > 1) + [_DRIFTING] * energy.is_drifting
    if (n_sweeps := n_intervals // plan.intervals_per_sweep) < _FEWEST_SWEEPS:
        caveats.append(
            "The walk was so short that neither the result nor its error bar is reliable. Run for at "
            f"least {-(-2 * _FEWEST_SWEEPS // max(n_sweeps, 1))} times as long."
        )
    for name, estimate in observables.items():
        if estimate is None:
            caveats.append(
                f"There are too few finite measurements of {name}. Run for longer, or check it for overflow."
            )
        elif not estimate.mixing:
            caveats.append(
                f"Forward walking had not settled for {name}, which may be wrong by more than its error bar. Use a "
                "better model, or one with the ground state's symmetry."
            )
    return caveats
