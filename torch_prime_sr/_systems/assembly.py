"""Putting a built-in system's model and sampler together, from a recipe or from a user's own class."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torch_prime_sr._devices.precision import with_precision
from torch_prime_sr._systems import user_code
from torch_prime_sr._systems.defaults import resolve_model
from torch_prime_sr._systems.measurements import offers_of
from torch_prime_sr._systems.problem import Problem, Task, note_on_bonds
from torch_prime_sr._systems.units import Unit
from torch_prime_sr._wavefunctions import wavefunction
from torch_prime_sr.samplers import FermionSampler, FullSum, LatticeSampler, SpinSampler


def model_for(task: Task, offered: Callable[[], Mapping[str, object]]) -> nn.Module:
    """Follow the recipe, or call the user's class with `model_args` and those of `offered` that it names."""
    resolve_model(task)
    if (recipe := task.config.recipe) is not None:
        return recipe.build(task)
    name = task.config.model
    cure = f"It is called with model_args, and with {' and '.join(offered())} if it has such a parameter."
    model = user_code.call(name, user_code.load(name), dict(offered()), task.config.model_args, cure)
    if not isinstance(model, nn.Module):
        raise ValueError(f"The model {name} must give a torch.nn.Module, got {type(model).__name__}.")
    return with_precision(model, task.dtype)


def in_sector(task: Task, model: nn.Module) -> nn.Module:
    """Project a user's model on the sector that is named, and record the sector of any projected model."""
    config, is_named = task.config, task.config.names_sector
    if not (is_named or (config.recipe and config.recipe.is_projected)):
        return model
    if config.recipe and config.recipe.is_searched and not task.sectors.known:
        return model  # The search will choose the sector too.
    sector = task.sectors.sector
    if config.user_code:
        with user_code.explained(config.user_code, "The model fails"), torch.no_grad():
            model, samples = task.sectors.projected(model), task.hamiltonian.space.random_states(64, dtype=task.dtype)
            vanishes = (wavefunction.evaluate(model, samples).real == -math.inf).all()
        if vanishes:
            raise ValueError(
                f"The model has no part in the sector ({sector}), since it has another symmetry already, or is "
                "nearly constant. Name one that suits it, with --wavevector, --representation and --spin-parity."
            )
    is_excited, level, caveat = task.sectors.assess()
    task.hamiltonian.note_symmetry(model, caveat)
    # A run that has chosen its own sector has stored its representation too.
    if (ambiguity := task.sectors.ambiguity) and is_named and config.representation is None:
        raise ValueError(f"{ambiguity} Or let the run choose the sector.")
    numbers = {"representation": sector.representation, "spin_parity": sector.spin_parity}
    task.fill("that sector has the lowest level", wavevector=list(sector.wavevector), **numbers)
    task.findings |= {"is_excited": is_excited, "level": level}
    task.notes += filter(None, [f"Sector: {sector}{task.sectors.reason}", ambiguity])
    return model


def on_space(task: Task, model: nn.Module, unit: Unit, may_sum: bool) -> Problem:
    """Give a model on a space of states its sampler. If it `may_sum`, a small space gets a sum over all states."""
    config, hamiltonian, space = task.config, task.hamiltonian, task.hamiltonian.space
    settings = {"power": config.power, "n_proposals": config.proposals, "burn_in": config.burn_in}
    simple = FermionSampler if space.is_fermionic else SpinSampler if space.is_spin_half else None
    kind: Any = simple if config.moves == "simple" and simple else LatticeSampler
    sampler = kind(hamiltonian, config.sampling.walkers, seed=config.run.seed, **settings)
    task.fill(f"one sweep is {space.n_modes} proposals", proposals=sampler.n_proposals, burn_in=sampler.burn_in)
    if may_sum and space.n_states <= 2 * config.sampling.walkers:
        task.notes.append(f"Summing over all {space.n_states} states, in place of walkers")
        sampler = FullSum(hamiltonian)
    elif kind is LatticeSampler:
        task.notes.append(f"Moves: {', '.join(sampler.shares)}; power {config.power}")
    try_model(task, model, space.random_states(8, dtype=task.dtype))
    heading = "\n".join(filter(None, [*task.config.explained(), *task.notes, note_on_bonds(hamiltonian)]))
    return Problem(task.config, model, hamiltonian, sampler, unit, offers_of(hamiltonian), heading, **task.findings)


def try_model(task: Task, model: nn.Module, samples: Tensor) -> None:
    """Check on a few samples that the model is a wavefunction for the Hamiltonian, and that its solve fits."""
    failure = f"The model fails on samples of shape {tuple(samples.shape)}"
    with user_code.explained(task.config.user_code, failure):
        is_complex = wavefunction.profile(model, samples).is_complex
    task.require_memory(sum(parameter.numel() for parameter in model.parameters()), samples[0].numel(), is_complex)
    with user_code.explained(task.config.user_code, failure):
        task.hamiltonian.local_energy(model, samples)
