"""Checking the parts that a user's function returns, with errors that name the line to look at."""

import io
from contextlib import AbstractContextManager
from typing import Any

import torch
from torch import Tensor, nn

from torch_prime_sr._estimates.binding import checked_observables
from torch_prime_sr._estimates.loop import measured
from torch_prime_sr._jacobian.derivatives import log_derivatives
from torch_prime_sr._systems import user_code
from torch_prime_sr._systems.problem import Problem
from torch_prime_sr._wavefunctions import wavefunction
from torch_prime_sr._wavefunctions.any_sampler import AnySampler
from torch_prime_sr._wavefunctions.samples import Samples
from torch_prime_sr.hamiltonians import Reference
from torch_prime_sr.samplers import MetropolisSampler
from torch_prime_sr.spaces._recognition import check_same_space, training_basis

_ABSENT = object()


def checked(parts: Any, code: str, place: str, n_devices: int) -> tuple[nn.Module, Any, Any, dict[str, Any]]:
    """Return what the function at `place` returned, if each part has the members that a run needs."""
    if not isinstance(parts, tuple | list) or len(parts) not in (3, 4):
        found = f"{len(parts)} values" if isinstance(parts, tuple | list) else type(parts).__name__
        raise ValueError(f"{place}: the function must return (model, hamiltonian, sampler), got {found}.")
    padded: list[Any] = [*parts, {}]
    model, hamiltonian, sampler, observables = padded[:4]
    if not isinstance(model, nn.Module):
        raise ValueError(f"{place}: the first result must be the model, a torch.nn.Module, got {type(model).__name__}.")
    drawing = () if callable(getattr(sampler, "draw", None)) else ("weights", "sample")
    needs = [
        ("Hamiltonian", hamiltonian, ["local_energy"]),
        ("sampler", sampler, [*drawing, "state_dict", "load_state_dict"]),
    ]
    needs += [("sampler, to be shared by several devices,", sampler, ["process_group"])] * (n_devices > 1)
    for role, part, members in needs:
        if missing := [name for name in members if getattr(part, name, _ABSENT) is _ABSENT]:
            raise ValueError(
                f"{user_code.definition_of(type(part), place)}: the {role} needs {' and '.join(missing)}, which "
                f"{type(part).__name__} lacks. The function returns (model, hamiltonian, sampler), in that order."
            )
    with user_code.explained(code, place):
        check_same_space(sampler, hamiltonian)
        observables = checked_observables(observables, sampler, training_basis(hamiltonian, sampler))
        if "energy" in observables:
            raise ValueError("the energy is always measured. Give that observable another name.")
    return model, hamiltonian, sampler, observables


def try_out(problem: Problem, code: str, place: str) -> tuple[Samples, bool]:
    """Do once all that a run will do, and return a batch and whether log ψ is complex."""
    model, hamiltonian, sampler = problem.model, problem.hamiltonian, problem.sampler

    def blaming(method: Any) -> AbstractContextManager[None]:
        return user_code.explained(code, user_code.definition_of(method, place))

    # Our samplers check the model as they call it, so a model that is no wavefunction already fails here.
    drawing = (
        sampler.propose if isinstance(sampler, MetropolisSampler) else getattr(sampler, "sample", None) or sampler.draw
    )
    with user_code.explained(
        code, user_code.definition_of(drawing, place), user_code.definition_of(model.forward, place)
    ):
        samples = wavefunction.checked_samples(model, drawn := AnySampler(sampler).draw(model))
    with blaming(model.forward):
        is_complex = wavefunction.profile(model, samples).is_complex
        log_derivatives(model, samples[:2])
    with blaming(hamiltonian.local_energy):
        energies = hamiltonian.local_energy(model, samples)
        _check_shape("local_energy's result", energies, len(samples))
        if not energies.isfinite().any() or not (energies.is_floating_point() or energies.is_complex()):
            raise ValueError(f"local_energy must give finite floating-point values, got {energies[0]!r}.")
    with blaming(getattr(hamiltonian, "reference_energy", None)):
        if (known := problem.reference) is not None and not (
            isinstance(known, Reference) and isinstance(known.energy, int | float)
        ):
            raise ValueError("reference_energy must return None, or a hamiltonians.Reference(float, source).")
    for each in problem.measurements().values():
        with blaming(each.observable.local_values):
            if not measured(each.observable, model, samples).isfinite().any():
                raise ValueError("local_values gives no finite value.")
    with blaming(sampler.state_dict):
        sampler.load_state_dict(_through_a_checkpoint(sampler.state_dict()))
    return drawn, is_complex


def _check_shape(what: str, values: object, n_samples: int) -> None:
    if not isinstance(values, Tensor) or values.shape != (n_samples,):
        found = f"shape {tuple(values.shape)}" if isinstance(values, Tensor) else type(values).__name__
        raise ValueError(f"{what} must be a tensor of shape ({n_samples},), one value for each sample, got {found}.")


def _through_a_checkpoint(state: object) -> Any:
    file = io.BytesIO()
    try:
        torch.save(state, file)
        file.seek(0)
        return torch.load(file, weights_only=True)
    except Exception as error:
        raise ValueError("a sampler's state may hold only tensors, numbers, text, lists and dicts.") from error
