"""Checking what a caller gives to `step`, and matching it to the optimizer's parameters."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from torch_prime_sr._devices.ranks import Ranks
from torch_prime_sr._jacobian.blocks import DenseBlock, as_real, n_columns
from torch_prime_sr._jacobian.jacobian import Jacobian, current_columns
from torch_prime_sr._jacobian.matrix import BlockMatrix
from torch_prime_sr._wavefunctions.samples import Samples, Weighting, check_source

JacobianLike = Jacobian | Tensor | Mapping[str, Tensor] | Sequence[Tensor]

USAGE = (
    "Stochastic reconfiguration needs per-sample derivatives and local energies; it does not use loss.backward() or "
    ".grad. Call\n    optimizer.step(jacobian=log_derivatives(model, x), "
    "local_energies=hamiltonian.local_energy(model, x))\nor pass a closure that returns (jacobian, local_energies)."
)
AUTO_USAGE = (
    'lr="auto" evaluates the local energies at nearby parameters too, so it needs a function that computes them anew '
    "on each call. Write\n    optimizer.step(jacobian=log_derivatives(model, x), "
    "local_energies=lambda: hamiltonian.local_energy(model, x))\nor give lr a number."
)


def check_parameters(parameters: Sequence[Tensor]) -> None:
    """Raise ValueError unless there are trainable parameters, all on one device and in one supported precision."""
    if not parameters:
        raise ValueError("None of the optimizer's parameters is trainable. Set requires_grad on at least one.")
    places = {(parameter.dtype.to_real(), parameter.device) for parameter in parameters}
    if len(places) > 1:
        listed = ", ".join(sorted(f"{dtype} on {device}" for dtype, device in places))
        raise ValueError(f"All parameters must share one precision and device, got {listed}. Use model.to(...).")
    if parameters[0].dtype.to_real() not in (torch.float32, torch.float64):
        raise ValueError(f"Parameters must have single or double precision, got {parameters[0].dtype}.")


def per_sample(name: str, values: object, n_samples: int, device: torch.device) -> Tensor:
    """Return `values` if it is a vector with an entry for each sample: of floats, or for weights also of counts."""
    if not isinstance(values, Tensor):
        raise TypeError(f"{name} must be a torch.Tensor, got {type(values).__name__}.")
    if values.shape != (n_samples,):
        raise ValueError(
            f"{name} must have shape ({n_samples},), one for each row of the Jacobian, got {tuple(values.shape)}."
        )
    if name == "weights" and (values.is_complex() or values.dtype == torch.bool):
        raise ValueError(f"weights must have a real floating-point dtype, or be integer counts, got {values.dtype}.")
    if name != "weights" and not (values.is_floating_point() or values.is_complex()):
        raise ValueError(f"{name} must have a floating-point dtype, got {values.dtype}.")
    if values.device != device:
        raise ValueError(f"{name} is on device {values.device}, but the parameters are on {device}. Move it there.")
    return values.detach()


def weighting(jacobian: object, values: Tensor, weights: Samples | Tensor | None, ranks: Ranks) -> Weighting:
    """Return the weights that the Jacobian carries or that are given, if those agree and `values` belong to them."""
    carried = jacobian.samples if isinstance(jacobian, Jacobian) else None
    samples = carried or (weights if isinstance(weights, Samples) else None)
    given = weights.weights if isinstance(weights, Samples) else weights
    given = None if given is None else per_sample("weights", given, len(values), values.device)
    if samples is None:
        return Weighting.guessed(given, ranks)
    check_source(values, samples)
    if carried and weights is not None and given is not carried.weights:
        own, other = (
            torch.ones_like(values.real) if each is None else each.to(values.real) for each in (carried.weights, given)
        )
        if not torch.allclose(own / own.sum(), other / other.sum(), rtol=1e-5, atol=0):
            raise ValueError(
                "weights disagree with those of the Samples that the Jacobian was made from. Leave them out."
            )
    return samples.weighting


def as_matrix(
    given: JacobianLike, parameters: Sequence[Tensor], names: Sequence[str] | None, complex_energies: bool
) -> BlockMatrix:
    """Return `given` as a matrix over the trainable ones among `parameters`, in their order."""
    trainable = [parameter for parameter in parameters if parameter.requires_grad]
    if isinstance(given, Jacobian):
        return current_columns(given, trainable)
    if isinstance(given, Tensor):
        _check_tensor("jacobian", given, trainable[0])
        width = sum(n_columns(trainable))
        if given.ndim != 2 or given.shape[1] != width:
            raise ValueError(
                f"jacobian must have shape (n_samples, {width}), a column for each real component of the trainable "
                f"parameters, got {tuple(given.shape)}."
            )
        return _from_matrices(trainable, [(tuple(trainable), given)])
    if isinstance(given, Mapping):
        entries = _by_shape(given, parameters) if names is None else _by_name(given, parameters, names)
    elif isinstance(given, tuple | list):
        entries = _by_position(given, parameters)
    else:
        raise TypeError(
            f"jacobian must be a Jacobian, a tensor, or a dict or tuple of tensors, got {type(given).__name__}."
        )
    matrices = [
        ((parameter,), _as_columns(label, entry, parameter, complex_energies))
        for parameter, (label, entry) in zip(trainable, entries, strict=True)
    ]
    return _from_matrices(trainable, matrices)


def _by_position(given: Sequence[Tensor], parameters: Sequence[Tensor]) -> list[tuple[str, Tensor]]:
    entries = [(f"jacobian[{index}]", entry) for index, entry in enumerate(given)]
    n_trainable = sum(parameter.requires_grad for parameter in parameters)
    if len(entries) == len(parameters):
        return [entry for entry, parameter in zip(entries, parameters, strict=True) if parameter.requires_grad]
    if len(entries) != n_trainable:
        raise ValueError(f"jacobian has {len(entries)} entries, but the optimizer trains {n_trainable} parameters.")
    return entries


def _by_name(
    given: Mapping[str, Tensor], parameters: Sequence[Tensor], names: Sequence[str]
) -> list[tuple[str, Tensor]]:
    needed = [name for name, parameter in zip(names, parameters, strict=True) if parameter.requires_grad]
    if len(set(needed)) < len(needed):
        raise ValueError(f"The optimizer's parameters share names, {needed}, so pass the jacobian as a tuple.")
    if missing := [name for name in needed if name not in given]:
        raise ValueError(f"jacobian has no entry for the parameters {missing}. Its keys are {list(given)}.")
    return [(f"jacobian[{name!r}]", given[name]) for name in needed]


def _by_shape(given: Mapping[str, Tensor], parameters: Sequence[Tensor]) -> list[tuple[str, Tensor]]:
    shapes = [parameter.shape for parameter in parameters if parameter.requires_grad]
    entries = []
    for shape in shapes:
        keys = [key for key, entry in given.items() if isinstance(entry, Tensor) and entry.shape[1:] == shape]
        if len(keys) != 1 or shapes.count(shape) > 1:
            found = f"is ambiguous: {keys} could belong to it" if keys else "has no entry in the jacobian"
            raise ValueError(
                f"The parameter shape {tuple(shape)} {found}. Give the optimizer model.named_parameters(), so that "
                "entries are matched by name."
            )
        entries.append((f"jacobian[{keys[0]!r}]", given[keys[0]]))
    return entries


def _as_columns(label: str, entry: Tensor, parameter: Tensor, complex_energies: bool) -> Tensor:
    _check_tensor(label, entry, parameter)
    if parameter.is_complex() and entry.is_complex() and entry.shape[1:] == parameter.shape:
        if complex_energies:
            raise ValueError(
                f"{label} could be a holomorphic derivative or the gradient of one part of log ψ. Use log_derivatives, "
                "or add a last axis with the derivatives for the parameter's real and imaginary part."
            )
        entry = as_real(entry)  # What torch.func.grad returns for a real log ψ.
    shape = as_real(parameter.detach()).shape
    if entry.ndim == 0 or entry.shape[1:] != shape:
        raise ValueError(f"{label} must have shape (n_samples, *{tuple(shape)}), got {tuple(entry.shape)}.")
    return entry.reshape(len(entry), shape.numel())


def _check_tensor(label: str, entry: object, parameter: Tensor) -> None:
    if not isinstance(entry, Tensor):
        raise TypeError(f"{label} must be a torch.Tensor, got {type(entry).__name__}.")
    if entry.dtype.to_real() != parameter.dtype.to_real() or entry.device != parameter.device:
        raise ValueError(
            f"{label} has dtype {entry.dtype} on device {entry.device}, but the parameters are {parameter.dtype} on "
            f"{parameter.device}. Convert it with .to(...)."
        )


def _from_matrices(parameters: Sequence[Tensor], matrices: Sequence[tuple[tuple[Tensor, ...], Tensor]]) -> BlockMatrix:
    lengths = {len(matrix) for _, matrix in matrices}
    if len(lengths) > 1:
        raise ValueError(f"The entries of jacobian disagree on the number of samples: {sorted(lengths)}.")
    if lengths == {0}:
        raise ValueError("jacobian has no rows. A step needs at least 2 samples, and at least 1 on each rank.")
    is_complex = any(matrix.is_complex() for _, matrix in matrices)
    blocks = []
    for covered, matrix in matrices:
        rows = matrix.detach()
        if is_complex:
            rows = as_real(rows.to(rows.dtype.to_complex())).mT.flatten(0, 1)
        blocks.append(DenseBlock(covered, rows))
    return BlockMatrix(parameters, blocks, lengths.pop(), 2 if is_complex else 1)
