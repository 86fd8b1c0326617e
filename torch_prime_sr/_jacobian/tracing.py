"""Finding the linear layers of any module, and tapping their inputs and output gradients.

Products with a weight, convolutions included, are intercepted rather than modules hooked, and the model
sees one sample at a time under `vmap`. So a layer that is shared, called twice, subclassed or given a folded batch
needs no special case: whatever reaches the call for that sample is a set of positions.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import vjp, vmap
from torch.overrides import TorchFunctionMode

from torch_prime_sr._jacobian.blocks import Block, DenseBlock, LinearBlock, as_real
from torch_prime_sr._jacobian.contractions import Layout, Product, as_product, reordering, through_linear
from torch_prime_sr._jacobian.recurrent import WRITTEN_OUT
from torch_prime_sr._wavefunctions.modules import eagerly, substituted

_CONVOLUTIONS = (torch.conv1d, torch.conv2d, torch.conv3d)
_FACTORISING = {
    *(getattr(owner, name) for owner in (torch, Tensor) for name in ("det", "logdet", "slogdet")),
    *(torch.linalg.det, torch.linalg.slogdet, torch.linalg.solve, torch.linalg.solve_ex),
}
_ARGUMENTS = ("input", "weight", "bias", "stride", "padding", "dilation", "groups")
# It shows the calls inside one of torch's Python functions. Older versions lack it.
_REDISPATCH = getattr(torch.overrides, "redispatch_function", None)


@dataclass(frozen=True, eq=False)
class Layer:
    """A weight that is used in linear calls only, with the bias that all of them share, by their names."""

    weight: str
    bias: str | None
    layout: Layout
    probes: tuple[Tensor, ...]
    """Zeros in the shape of each call's output, for one sample."""

    @property
    def names(self) -> tuple[str, ...]:
        return (self.weight,) if self.bias is None else (self.weight, self.bias)

    @property
    def positions(self) -> int:
        return sum(probe[..., 0].numel() for probe in self.probes)


Handler = Callable[[Tensor, Tensor, Tensor | None, Layout], Tensor]
"""Computes a linear layer from its inputs, its weight, its bias and the weight's layout."""


class _Intercept(TorchFunctionMode):
    """Hands `handler` each linear use of `weights`: also inside recurrent layers, and in convolutions on patches."""

    def __init__(self, weights: Iterable[Tensor], handler: Handler) -> None:
        super().__init__()
        self._handler = handler
        # For each weight, and each transpose of one: that tensor, which keeps its id taken, the weight, and the order.
        self._known = {id(each): (each, each, tuple(range(each.ndim))) for each in weights if each.ndim > 1}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func in _FACTORISING and args:
            # Their backward passes reuse factors whose order follows the strides, which vmap reports otherwise there.
            args = args[0].clone(memory_format=torch.contiguous_format), *args[1:]
        if func in WRITTEN_OUT and not kwargs:
            return WRITTEN_OUT[func](self._linear, *args)
        if func is nn.functional.multi_head_attention_forward and _REDISPATCH is not None:
            with self:
                return _REDISPATCH(func, types, args, kwargs)
        if func is nn.functional.linear or func in _CONVOLUTIONS:
            given = dict(zip(_ARGUMENTS, args, strict=False)) | kwargs
            inputs, weight, bias = given.pop("input"), given.pop("weight"), given.pop("bias", None)
            if func is nn.functional.linear and weight.ndim == 2:
                return self._linear(inputs, weight, bias)
            is_plain = func in _CONVOLUTIONS and given.pop("groups", 1) == 1 and inputs.ndim == weight.ndim
            if is_plain and id(weight) in self._known:
                patches = _patches(inputs, weight.shape[2:], **given)
                return self._linear(patches, weight, bias).movedim(-1, 1).contiguous()
        elif (product := as_product(func, args, kwargs)) is not None and (values := self._product(product)) is not None:
            return values
        result = func(*args, **kwargs)
        if args and id(args[0]) in self._known:
            _, weight, order = self._known[id(args[0])]
            if (axes := reordering(func, weight.ndim, args[1:], kwargs)) is not None:
                self._known[id(result)] = result, weight, tuple(order[axis] for axis in axes)
        return result

    def _linear(self, inputs: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        if id(weight) not in self._known or 0 in (inputs.numel(), weight.numel()):
            return nn.functional.linear(inputs, weight.flatten(1), bias)
        _, weight, order = self._known[id(weight)]
        return self._handler(inputs, weight, bias, Layout(order, 1))

    def _product(self, product: Product) -> Tensor | None:
        places = [place for place, each in enumerate(product.operands) if id(each) in self._known]
        if len(places) != 1 or not all(each.numel() for each in product.operands):
            return None
        _, weight, order = self._known[id(product.operands[places[0]])]
        return through_linear(
            product, places[0], order, lambda inputs, layout: self._handler(inputs, weight, None, layout)
        )


def _patches(inputs: Tensor, kernel: Sequence[int], stride: Any = 1, padding: Any = 0, dilation: Any = 1) -> Tensor:
    """Return what a convolution's kernel sees at each position, `(n, *positions, channels · kernel size)`."""

    def each_axis(value: Any) -> list[int]:
        values = [value] if isinstance(value, int) else list(value)
        return values * (len(kernel) // len(values))

    spans = [gap * (size - 1) for size, gap in zip(kernel, each_axis(dilation), strict=True)]
    if padding == "same":
        edges = [(span // 2, span - span // 2) for span in spans]
    else:
        edges = [(width, width) for width in each_axis(0 if padding == "valid" else padding)]
    if any(map(any, edges)):
        inputs = nn.functional.pad(inputs, [width for pair in reversed(edges) for width in pair])
    # A table of indices, because vmap has no fast rule for the derivative of `unfold`.
    table = torch.arange(inputs.shape[1:].numel(), device=inputs.device).view(inputs.shape[1:])
    for axis, (span, step, gap) in enumerate(zip(spans, each_axis(stride), each_axis(dilation), strict=True)):
        table = table.unfold(1 + axis, span + 1, step)[..., ::gap]
    table = table.movedim(0, len(kernel)).flatten(len(kernel))
    return torch.unflatten(inputs.flatten(1).index_select(1, table.flatten()), 1, table.shape)


def find_layers(model: nn.Module, parameters: Mapping[str, Tensor], sample: Tensor) -> list[Layer]:
    """Return the layers whose factors give their whole derivative."""
    names = {id(parameter): name for name, parameter in parameters.items()}
    calls: dict[str, list[tuple[str | None, Tensor]]] = {}
    layouts: dict[str, Layout] = {}

    def detach_parameters(inputs: Tensor, weight: Tensor, bias: Tensor | None, layout: Layout) -> Tensor:
        if layouts.setdefault(names[id(weight)], layout) != layout:
            return nn.functional.linear(inputs, layout.matrix(weight), bias)
        matrix = layout.matrix(weight.detach())
        bias_name = names.get(id(bias)) if bias is not None and bias.shape == matrix.shape[:1] else None
        output = nn.functional.linear(inputs, matrix, bias.detach() if bias_name and bias is not None else bias)
        calls.setdefault(names[id(weight)], []).append((bias_name, torch.zeros_like(output)))
        return output

    with torch.enable_grad():
        with substituted(model, {}), eagerly(), _Intercept(parameters.values(), detach_parameters):
            value = model(sample[None])
        # The linear calls are cut out of the graph, so any parameter still in it has another use.
        used_elsewhere = set()
        if value.requires_grad:
            gradients = torch.autograd.grad(as_real(value).sum(), list(parameters.values()), allow_unused=True)
            used_elsewhere = {name for name, found in zip(parameters, gradients, strict=True) if found is not None}

    biases = {weight: {bias for bias, _ in uses} for weight, uses in calls.items()}
    layers = []
    for weight, uses in calls.items():
        if weight not in used_elsewhere:
            bias = uses[0][0]
            alone = len(biases[weight]) == 1 and sum(bias in each for each in biases.values()) == 1
            fused = bias if alone and bias not in used_elsewhere else None
            layers.append(Layer(weight, fused, layouts[weight], tuple(probe for _, probe in uses)))
    return layers


def differentiate(model: nn.Module, dense: Mapping[str, Tensor], layers: list[Layer], samples: Tensor) -> list[Block]:
    """Return a block of factors for each layer, and then a dense block for each of the parameters `dense`."""
    parameters = dict(model.named_parameters())
    layer_of = {id(parameters[layer.weight]): index for index, layer in enumerate(layers)}

    def log_psi(sample: Tensor, values: dict[str, Tensor], probes: list[tuple[Tensor, ...]]) -> Any:
        seen: list[list[Tensor]] = [[] for _ in layers]

        def tap(inputs: Tensor, weight: Tensor, bias: Tensor | None, layout: Layout) -> Tensor:
            output, index = nn.functional.linear(inputs, layout.matrix(weight), bias), layer_of[id(weight)]
            seen[index].append(inputs)
            # The gradient for an added zero is that of the output, even if the model then overwrites the sum.
            return output + probes[index][len(seen[index]) - 1]

        intercept = _Intercept((parameters[layer.weight] for layer in layers), tap)
        with substituted(model, {id(dense[name]): value for name, value in values.items()}), intercept:
            value = model(sample[None])
        return as_real(value).reshape(-1), [_as_positions(each) for each in seen]

    def rows_of(sample: Tensor) -> Any:
        values = {name: parameter.detach() for name, parameter in dense.items()}
        traced: Any = vjp(lambda *at: log_psi(sample, *at), values, [each.probes for each in layers], has_aux=True)
        parts, pull_back, inputs = traced
        pulled = [pull_back(unit) for unit in torch.eye(len(parts), dtype=parts.dtype, device=parts.device)]
        return [(found, [_as_positions(each) for each in gradients]) for found, gradients in pulled], inputs

    with eagerly():
        pulled, inputs = vmap(rows_of)(samples)
    blocks: list[Block] = []
    for index, layer in enumerate(layers):
        covered = tuple(parameters[name] for name in layer.names)
        gradients = _interleave([each[index] for _, each in pulled])
        blocks.append(LinearBlock(covered, _interleave([inputs[index]] * len(pulled)), gradients, layer.layout))
    for name, parameter in dense.items():
        rows = as_real(_interleave([found[name] for found, _ in pulled]))
        blocks.append(DenseBlock((parameter,), rows.reshape(len(rows), rows[0].numel())))
    return blocks


def _as_positions(tensors: list[Tensor]) -> Tensor:
    """Join `(..., d)` tensors into `(positions, d)`."""
    flat = [tensor.reshape(-1, tensor.shape[-1]) for tensor in tensors]
    return flat[0] if len(flat) == 1 else torch.cat(flat)


def _interleave(parts: list[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.stack(parts, dim=1).flatten(0, 1)
