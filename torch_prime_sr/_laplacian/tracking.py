"""Running a model as it is, while a rule for each of its operations carries the derivatives along."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, ExitStack
from functools import cache
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor, nn
from torch.overrides import BaseTorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from torch_prime_sr._devices import torch_internals
from torch_prime_sr._devices.memory import is_out_of_memory
from torch_prime_sr._laplacian import elementwise, layout, products, reductions, rewrites  # noqa: F401
from torch_prime_sr._laplacian.general import by_class
from torch_prime_sr._laplacian.jets import Dual, Jet, Slopes
from torch_prime_sr._laplacian.patterns import own_positions
from torch_prime_sr._laplacian.registry import REWRITES, RULES, NoRuleError
from torch_prime_sr._laplacian.storages import StorageJets
from torch_prime_sr._wavefunctions.modules import eagerly, is_transformed

_aten = torch.ops.aten
Results = TypeVar("Results", bound=Sequence[Tensor])


class _Operation(NamedTuple):
    name: str
    rule: Callable[..., Any] | None
    rewrite: Callable[..., Any] | None
    is_composite: bool
    """Whether torch itself defines it through other operations."""
    writes: bool


@cache
def _described(operation: Any) -> _Operation:
    name = operation.overloadpacket.__name__ if operation.namespace == "aten" else operation.name()
    is_composite = operation.has_kernel_for_dispatch_key(torch.DispatchKey.CompositeImplicitAutograd)
    return _Operation(name, RULES.get(name), REWRITES.get(name), is_composite, operation._schema.is_mutable)


class Tracker(TorchDispatchMode):
    """Gives a model's gradient and Laplacian from one call. With `measuring`, it also finds `peak_bytes`."""

    def __init__(self, measuring: bool = False) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self._jets, self._measuring, self.peak_bytes = StorageJets(), measuring, 0
        self._keys: tuple[Any, Any] | None = None

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # The model is run eagerly, and torch would import its compiler for this.

    def derivatives(self, model: Callable[[Tensor], Tensor | list[Tensor]], positions: Tensor) -> Any:
        """Return the gradient, `(n, n_particles, dimension, ...)`, and the Laplacian of an output `(n, ...)`.

        For a list of outputs, their gradients and Laplacians alternate.
        """
        positions, (_, n_particles, dimension) = positions.clone(), positions.shape
        identity = torch.eye(dimension, dtype=positions.dtype, device=positions.device)[:, None, None]
        with ExitStack() as stack:
            stack.enter_context(eagerly())
            # Grad mode is on so that the model's own `no_grad` shows. Below autograd no graph is built, and operations
            # such as `linear` arrive whole.
            stack.enter_context(torch.enable_grad())
            stack.enter_context(torch_internals.below_autograd())
            self._jets.record(positions, Jet([(1.0, Slopes(identity, own_positions(n_particles), True))]))
            parts = model.modules() if isinstance(model, nn.Module) else ()
            if any(isinstance(each, nn.MultiheadAttention) for each in parts):
                stack.enter_context(BaseTorchFunctionMode())  # Any such mode turns its fused kernel off.
            with self:
                values = model(positions)
            found = []
            for output in values if isinstance(values, list) else [values]:
                if (jet := self._jets.jet_of(output)) is None:
                    raise NoRuleError("an output that does not depend on the electrons")
                result = Dual(output, jet)
                found.append(result.full(jet.dense()).movedim(0, 1).unflatten(1, positions.shape[1:]))
                found.append(torch.zeros_like(output) if jet.laplacian is None else result.full(jet.laplacian)[0])
        return tuple(each.detach() for each in found)

    def fused(self, function: Callable[..., Results], rule: Callable[..., Sequence[Jet]], *args: Tensor) -> Results:
        """Call a function whose inside cannot be followed, with a rule of its own for all of its results."""
        with torch_internals.without_dispatch_mode():
            results, (duals, is_tracked) = function(*args), self._with_jets(args)
            if is_tracked:
                for output, jet in zip(results, rule(results, *duals), strict=True):
                    self._jets.record(output, jet)
        return results

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        operation, options = _described(func), kwargs or {}
        duals, is_tracked = self._with_jets(args)
        if options and self._with_jets(list(options.values()))[1]:
            raise NoRuleError(f"{operation.name} with a tensor as a keyword")
        if operation.writes:
            self._jets.check_writable(args[0] if isinstance(args[0], Tensor) else args[0][0])
        if not is_tracked:
            # Other devices than the CPU may be modes too, which expect `to` in its parts.
            return func.decompose(*args, **options) if operation.name == "to" else func(*args, **options)
        try:
            if operation.writes:
                return self._write(func, operation, args, options)
            if operation.name == "detach" or not torch.is_grad_enabled():
                return self._as_constant(func(*args, **options))
            return self._follow(func, operation, args, duals, options)
        except (RuntimeError, TypeError, AttributeError, IndexError) as error:
            if is_out_of_memory(error):
                raise
            raise NoRuleError(f"the operation {operation.name}") from error

    def _with_jets(self, arguments: Sequence[Any]) -> tuple[list[Any], bool]:
        """Return the arguments with a `Dual` for each that depends on the positions, and whether there is one."""
        duals, is_tracked = list(arguments), False
        for index, each in enumerate(arguments):
            if isinstance(each, Tensor):
                if (jet := self._jets.jet_of(each)) is not None:
                    duals[index], is_tracked = Dual(each, jet), True
            elif isinstance(each, list) and each and not isinstance(each[0], int):
                duals[index], inside = self._with_jets(each)
                is_tracked |= inside
        return duals, is_tracked

    def _follow(self, func: Any, operation: _Operation, args: Any, duals: list[Any], options: dict[str, Any]) -> Any:
        if operation.rewrite is not None:
            with self:
                if (results := operation.rewrite(*args, **options)) is not NotImplemented:
                    return results
        results = jets = NotImplemented
        if operation.rule is not None or not operation.is_composite:
            results = func(*args, **options)
            outputs = results if isinstance(results, tuple | list) else [results]
            if not any(_has_derivatives(each) for each in outputs):
                return results
            with self._resolving_lazy_tensors():
                if operation.rule is not None:
                    jets = operation.rule(results, *duals, **options)
                if jets is NotImplemented and not operation.is_composite:
                    jets = by_class(func, results, duals, options)
        if jets is NotImplemented:
            with self:
                return func.decompose(*args, **options)
        for output, jet in zip(outputs, jets if outputs is results else [jets], strict=True):
            self._jets.record(output, jet)
        if self._measuring:
            self.peak_bytes = max(self.peak_bytes, self._jets.n_bytes())
        return results

    def _resolving_lazy_tensors(self) -> AbstractContextManager[object]:
        """A mode runs below the layers that resolve lazy conjugates and zeros. Rules would misread such tensors."""
        if self._keys is None:
            excluded = torch_internals.excluded_keys()
            for key in (torch.DispatchKey.Conjugate, torch.DispatchKey.Negative, torch.DispatchKey.ZeroTensor):
                excluded = excluded.remove(key)
            self._keys = torch_internals.included_keys(), excluded
        forced: AbstractContextManager[object] = torch_internals.forcing_keys(*self._keys)
        return forced

    def _as_constant(self, results: Any) -> Any:
        if isinstance(results, tuple | list):
            return type(results)(self._as_constant(each) for each in results)
        is_view = isinstance(results, Tensor) and self._jets.jet_of(results) is not None
        return self._jets.detached(results) if is_view else results

    def _write(self, func: Any, operation: _Operation, args: Any, options: dict[str, Any]) -> Tensor:
        """Compute the new value out of place, and copy it in."""
        target: Tensor = args[0]
        if not torch.is_grad_enabled() or not operation.name.endswith("_"):
            raise NoRuleError(f"the write in place by {operation.name}")
        if torch.Tag.inplace_view in func.tags:
            func(*args, **options)  # Only the layout changes, and any layout can be read from the storage.
            return target
        with self:
            if func is _aten.copy_.default or func is _aten.fill_.Tensor:
                new = args[1].to(target.dtype)
            else:
                new = getattr(_aten, operation.name[:-1])(*args, **options).to(target.dtype)
        if target.is_floating_point() or target.is_complex():
            jet = self._jets.jet_of(new)
            self._jets.overwrite(target, Dual(new, jet) if jet else None)
        return target.copy_(new)


def active_tracker() -> Tracker | None:
    """Return the tracker that sees the present operations as they are written, if there is one."""
    mode = None if is_transformed() else torch_internals.current_dispatch_mode()
    return mode if isinstance(mode, Tracker) and torch.is_grad_enabled() else None


def _has_derivatives(result: object) -> bool:
    return isinstance(result, Tensor) and (result.is_floating_point() or result.is_complex()) and result.numel() > 0
