"""`log_derivatives`: the choice between a model's own factors, traced factors, and a plain loop."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace

import torch
from torch import Tensor, nn

from torch_prime_sr import _memory, _wavefunction
from torch_prime_sr._jacobian import tracing
from torch_prime_sr._jacobian.blocks import Block, DenseBlock, LinearBlock, as_real, factors_pay, n_columns
from torch_prime_sr._jacobian.jacobian import Jacobian
from torch_prime_sr._precision import full_precision


def log_derivatives(model: nn.Module, samples: Tensor) -> Jacobian:
    """Return the derivatives of log ψ at each sample, for every trainable parameter of any module.

    Linear layers are kept as their inputs and output gradients, so their part of the Jacobian is never formed. The
    other parameters get dense columns from `vmap`. A model that `vmap` cannot run is differentiated one sample at a
    time, with a warning. No `.grad` is touched.

    Args:
        model: A module from a batch to log ψ, `(n,)`.
        samples: The batch, `(n, ...)`.
    """
    samples = _wavefunction.checked_samples(model, samples)
    named = {name: parameter for name, parameter in model.named_parameters() if parameter.requires_grad}
    if not named:
        raise ValueError("The model has no trainable parameters, so there is nothing to differentiate.")
    parameters = list(named.values())
    with full_precision(samples.device):
        profile = _wavefunction.profile(model, samples)
        n_parts = 2 if profile.is_complex else 1
        if (own_blocks := _wavefunction.fast_path(model, "_jacobian_blocks")) is not None:
            wanted = set(map(id, parameters))
            blocks = [part for block in own_blocks(samples) for part in block.select(wanted)]
            return Jacobian(parameters, blocks, len(samples), n_parts)

        first_rows = autograd_rows(model, parameters, samples[:1])
        try:
            jacobian = Jacobian(parameters, _traced_blocks(model, named, samples, profile), len(samples), n_parts)
            _verify(jacobian, first_rows)
        except torch.OutOfMemoryError:
            raise
        except RuntimeError as error:
            warnings.warn(
                "log_derivatives is taking one sample at a time, which is correct but slow, because torch.func.vmap "
                f"cannot differentiate this model: {str(error).splitlines()[0]}",
                stacklevel=2,
            )
            block = DenseBlock(tuple(parameters), autograd_rows(model, parameters, samples))
            return Jacobian(parameters, [block], len(samples), n_parts)
        return jacobian


def autograd_rows(model: nn.Module, parameters: Sequence[Tensor], samples: Tensor) -> Tensor:
    """Return the real rows of the Jacobian from one backward pass each."""
    rows = []
    with torch.enable_grad():
        for sample in samples:
            for part in as_real(model(sample[None])).reshape(-1):
                if not part.requires_grad:
                    raise ValueError("The model's output does not depend on its parameters. Is it detached?")
                gradients = torch.autograd.grad(part, parameters, retain_graph=True, materialize_grads=True)
                rows.append(torch.cat([as_real(gradient).flatten() for gradient in gradients]))
    return torch.stack(rows)


def _verify(jacobian: Jacobian, expected: Tensor) -> None:
    """Compare the first sample's rows with autograd's, in case the model reaches a parameter behind tracing's back."""
    tolerance = 30 * torch.finfo(expected.dtype).eps ** 0.5
    sizes = n_columns(jacobian._parameters)
    errors, norms = (
        torch.stack([piece.norm() for piece in rows.split(sizes, dim=1)])
        for rows in (jacobian._rows(slice(len(expected))) - expected, expected)
    )
    if (errors > tolerance * (norms + tolerance * (1 + norms.norm()))).any():
        raise RuntimeError("it uses a parameter other than through the module that holds it.")


def _traced_blocks(
    model: nn.Module, named: Mapping[str, Tensor], samples: Tensor, profile: _wavefunction.Profile
) -> list[Block]:
    layers = tracing.find_layers(model, named, samples[0])
    tapped = {name for layer in layers for name in layer.names}
    dense = {name: parameter for name, parameter in named.items() if name not in tapped}
    formed = [layer for layer in layers if not _keeps_factors(layer, named)]
    dense_bytes = sum(named[name].nbytes for name in (*dense, *(name for layer in formed for name in layer.names)))
    n_parts = 2 if profile.is_complex else 1

    def blocks_of(chunk: Tensor) -> list[Block]:
        rows, factors = tracing.differentiate(model, dense, layers, chunk)
        covered, columns = list(dense.values()), list(rows.values())
        blocks: list[Block] = []
        for layer, (inputs, gradients) in zip(layers, factors, strict=True):
            block = LinearBlock(tuple(named[name] for name in layer.names), inputs, gradients)
            if _keeps_factors(layer, named):
                blocks.append(block)
            else:
                covered += block.parameters
                columns.append(block.dense())
        return [*blocks, DenseBlock(tuple(covered), torch.cat(columns, dim=1))] if columns else blocks

    whole: list[Block] = []
    for chunk in _memory.chunks(len(samples), n_parts * (profile.bytes_per_sample + dense_bytes), samples.device):
        pieces = blocks_of(samples[chunk])
        whole = whole or [_with_room(piece, n_parts * len(samples)) for piece in pieces]
        for block, piece in zip(whole, pieces, strict=True):
            for name, values in _tensors(piece).items():
                getattr(block, name)[n_parts * chunk.start : n_parts * chunk.stop] = values
    return whole


def _keeps_factors(layer: tracing.Layer, named: Mapping[str, Tensor]) -> bool:
    d_out, d_in = named[layer.weight].shape
    return factors_pay(layer.n_outputs // d_out, d_in, d_out)


def _tensors(block: Block) -> dict[str, Tensor]:
    values = {field.name: getattr(block, field.name) for field in fields(block)}
    return {name: value for name, value in values.items() if isinstance(value, Tensor)}


def _with_room(block: Block, n_rows: int) -> Block:
    """Return an unfilled block of the same kind, so that chunks are copied in rather than kept and joined."""
    room = {name: values.new_empty(n_rows, *values.shape[1:]) for name, values in _tensors(block).items()}
    return replace(block, **room)  # type: ignore[arg-type]
