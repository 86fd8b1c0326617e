"""`log_derivatives`: the choice between a model's own factors, traced factors, and a plain loop."""

import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from torch_prime_sr._devices import memory
from torch_prime_sr._devices.precision import full_precision
from torch_prime_sr._jacobian import tracing
from torch_prime_sr._jacobian.blocks import Block, DenseBlock, as_real, factors_pay, n_columns
from torch_prime_sr._jacobian.jacobian import Jacobian
from torch_prime_sr._jacobian.matrix import BlockMatrix
from torch_prime_sr._jacobian.recomputed import RecomputedBlock
from torch_prime_sr._wavefunctions import fast_paths, wavefunction
from torch_prime_sr._wavefunctions.modules import eagerly, substituted
from torch_prime_sr._wavefunctions.samples import Batch, Samples

# What the cause of a fall back to the loop may say, and how to write the model otherwise.
_CURES = {
    "other than through": "read each parameter from its module inside forward, and keep no other reference to it",
    "packed sequence": "give it a plain tensor",
    "setup_context|vmap support": "give the autograd.Function a setup_context, and generate_vmap_rule = True",
    "inplace|in-place": "do not write into a new tensor: use torch.stack, or make it with samples.new_zeros",
    "storage|numpy": "keep the samples and parameters in torch, out of NumPy and Python lists",
    "dynamic shape|boolean": "select with torch.where, and not with a mask or nonzero",
    "control flow|item\\(": "use torch.where, and no if, item() or float() on tensors",
}


def log_derivatives(model: nn.Module, samples: Batch) -> Jacobian:
    """Return the Jacobian of log ψ: its derivative at each sample with respect to every trainable parameter.

    For linear, convolutional and recurrent layers, only the inputs and output gradients are stored wherever that is
    cheaper. The other parameters get dense columns, which are recomputed in pieces if they exceed the memory budget. A
    model that `torch.func.vmap` cannot run is differentiated one sample at a time, with a warning.

    Args:
        model: The wavefunction, which is any module that maps a batch of `n` configurations to log ψ, `(n,)`.
        samples: `Samples`, whose weights the result passes to the optimizer, or a tensor of configurations, `(n, ...)`.
    """
    drawn = samples if isinstance(samples, Samples) else None
    return Jacobian(_matrix(model, wavefunction.checked_samples(model, samples)), drawn)


def _matrix(model: nn.Module, samples: Tensor) -> BlockMatrix:
    named = {name: parameter for name, parameter in model.named_parameters() if parameter.requires_grad}
    if not named:
        raise ValueError("The model has no trainable parameters, so there is nothing to differentiate.")
    parameters = list(named.values())
    with full_precision(samples.device):
        profile = wavefunction.profile(model, samples)
        n_parts = 2 if profile.is_complex else 1
        own = fast_paths.method(model, "jacobian_blocks")
        if own is not None and (known := own(samples)) is not None:
            return BlockMatrix(parameters, known, len(samples), n_parts).selected(parameters)

        samples = samples.clone()  # Columns that are recomputed must not see later changes to the caller's tensor.
        first_rows = autograd_rows(model, parameters, samples[:1])
        try:
            blocks = _traced_blocks(model, named, samples, n_parts, profile.bytes_per_sample)
            _verify(BlockMatrix(parameters, blocks, len(samples), n_parts), first_rows)
        except torch.OutOfMemoryError:
            raise
        except RuntimeError as error:
            warnings.warn(
                "log_derivatives is taking one sample at a time, which is correct but slow, because torch.func.vmap "
                f"cannot differentiate this model: {str(error).splitlines()[0]} To avoid this, {_cure(error)}.",
                stacklevel=3,
            )
            blocks = [_looped_block(model, parameters, samples, n_parts)]
        return BlockMatrix(parameters, blocks, len(samples), n_parts)


def _cure(error: RuntimeError) -> str:
    found = (cure for cause, cure in _CURES.items() if re.search(cause, str(error), re.IGNORECASE))
    return next(found, "write that operation with plain tensor functions that vmap supports")


def autograd_rows(model: nn.Module, parameters: Sequence[Tensor], samples: Tensor) -> Tensor:
    """Return the real rows of the Jacobian from one backward pass each."""
    rows = []
    with wavefunction.differentiating(model, samples), substituted(model, {}):
        for sample in samples:
            for part in as_real(model(sample[None])).reshape(-1):
                if not part.requires_grad:
                    raise ValueError("The model's output does not depend on its parameters. Is it detached?")
                gradients = torch.autograd.grad(part, parameters, retain_graph=True, materialize_grads=True)
                rows.append(torch.cat([as_real(gradient).flatten() for gradient in gradients]))
    return torch.stack(rows)


def _verify(matrix: BlockMatrix, expected: Tensor) -> None:
    """Compare the first sample's rows with autograd's."""
    tolerance = 30 * torch.finfo(expected.dtype).eps ** 0.5
    sizes = n_columns(matrix.parameters)
    errors, norms = (
        torch.stack([piece.norm() for piece in rows.split(sizes, dim=1)])
        for rows in (matrix.rows(slice(1)) - expected, expected)
    )
    if (errors > tolerance * (norms + tolerance * (1 + norms.norm()))).any():
        raise RuntimeError("the derivatives that it gives are not autograd's.")


def _refuse_other_references(model: nn.Module, named: Mapping[str, Tensor], tapped: set[str], sample: Tensor) -> None:
    """Tracing puts stand-ins into the modules, and misses other references. The graph shows them at any sample."""
    if replaced := [parameter for name, parameter in named.items() if name not in tapped]:
        with torch.enable_grad(), eagerly(), substituted(model, {id(each): each.detach() for each in replaced}):
            value = as_real(model(sample)).sum()
        if value.requires_grad and any(
            each is not None for each in torch.autograd.grad(value, replaced, allow_unused=True)
        ):
            raise RuntimeError("it uses a parameter other than through the module that holds it.")


def _looped_block(model: nn.Module, parameters: Sequence[Tensor], samples: Tensor, n_parts: int) -> Block:
    def compute(wanted: Sequence[Tensor], chunk: slice) -> Tensor:
        return autograd_rows(model, wanted, samples[chunk])

    block = RecomputedBlock(tuple(parameters), compute, len(samples), n_parts, working_bytes=0)
    return DenseBlock(block.parameters, block.dense()) if _fits(parameters, n_parts * len(samples)) else block


def _traced_blocks(
    model: nn.Module, named: Mapping[str, Tensor], samples: Tensor, n_parts: int, working_bytes: int
) -> list[Block]:
    """Return a block for each layer that keeps its factors, and one for all other parameters."""
    layers = tracing.find_layers(model, named, samples[0])
    factored = [
        layer for layer in layers if factors_pay(layer.positions, *layer.layout.matrix(named[layer.weight]).shape)
    ]
    others = [layer for layer in layers if layer not in factored]
    _refuse_other_references(model, named, {name for layer in layers for name in layer.names}, samples[:1])
    taken = {name for layer in factored for name in layer.names}
    rest = tuple(parameter for name, parameter in named.items() if name not in taken)

    def blocks_of(chunk: slice, kept: list[tracing.Layer], wanted: Sequence[Tensor]) -> list[Block]:
        """Return the factors of the layers `kept`, and then the dense columns of `wanted`, if there are any."""
        ids = set(map(id, wanted))
        formed = [layer for layer in others if any(id(named[name]) in ids for name in layer.names)]
        ids -= {id(named[name]) for layer in formed for name in layer.names}
        direct = {name: parameter for name, parameter in named.items() if id(parameter) in ids}
        blocks = tracing.differentiate(model, direct, [*kept, *formed], samples[chunk])
        if not wanted:
            return blocks
        columns: dict[int, Tensor] = {}
        for block in blocks[len(kept) :]:
            pieces = block.dense().split(n_columns(block.parameters), dim=1)
            columns.update(zip(map(id, block.parameters), pieces, strict=True))
        return [*blocks[: len(kept)], DenseBlock(tuple(wanted), torch.cat([columns[id(each)] for each in wanted], 1))]

    def compute(wanted: Sequence[Tensor], chunk: slice) -> Tensor:
        return blocks_of(chunk, [], wanted)[0].dense()

    stored = rest if not rest or _fits(rest, n_parts * len(samples)) else ()
    row_bytes = n_parts * (working_bytes + sum(parameter.nbytes for parameter in stored))
    whole: list[Block] = []
    for chunk in memory.chunks(len(samples), row_bytes, samples.device) if factored or stored else ():
        pieces = blocks_of(chunk, factored, stored)
        whole = whole or _with_room(pieces, n_parts * len(samples))
        for block, piece in zip(whole, pieces, strict=True):
            for name, values in _tensors(piece).items():
                getattr(block, name)[n_parts * chunk.start : n_parts * chunk.stop] = values
    if rest and not stored:
        whole.append(RecomputedBlock(rest, compute, len(samples), n_parts, working_bytes))
    return whole


def _fits(parameters: Sequence[Tensor], n_rows: int) -> bool:
    return n_rows * sum(parameter.nbytes for parameter in parameters) <= memory.budget(parameters[0].device)


def _tensors(block: Block) -> dict[str, Any]:
    return {name: value for name, value in vars(block).items() if isinstance(value, Tensor)}


def _with_room(blocks: list[Block], n_rows: int) -> list[Block]:
    """Return unfilled blocks of the same kinds, so that chunks are copied in rather than kept and joined."""
    tensors = [_tensors(block) for block in blocks]
    needed = n_rows * sum(values[0].nbytes for each in tensors for values in each.values())
    memory.require(needed, blocks[0].parameters[0].device, "The factored Jacobian", "Use fewer samples in a step.")
    return [
        replace(block, **{name: values.new_empty(n_rows, *values.shape[1:]) for name, values in each.items()})
        for block, each in zip(blocks, tensors, strict=True)
    ]
