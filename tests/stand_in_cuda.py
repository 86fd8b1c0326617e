"""A stand-in for a GPU on a machine that has none.

Its tensors are ordinary CPU tensors whose storage is on a list. They report the device `cuda:0`, and are refused
wherever CUDA's would be: beside CPU tensors, in NumPy, with a CPU generator, and in products of integers. So code takes
its CUDA branches, and a tensor on the wrong device raises. Real kernels, their round-off and NCCL are not imitated.
"""

from contextlib import ExitStack, contextmanager
from types import SimpleNamespace
from unittest import mock

import torch
from torch import Tensor
from torch._C import _functorch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves
from torch.utils.weak import WeakIdKeyDictionary

from torch_prime_sr._devices import constants
from torch_prime_sr._laplacian.tracking import Tracker

GPU = torch.device("cuda", 0)
# These take tensors from anywhere, and give their result on the device of the first.
_MAY_MIX = {"copy_", "new_tensor", "__set__", "view_as", "expand_as", "_has_compatible_shallow_copy_type"}
_INDEXING = {"__getitem__", "__setitem__", "index_put", "index_put_"}
_PRODUCTS = {"matmul", "__matmul__", "mm", "bmm", "mv", "dot"}
# The host needs the result of these, or its shape, before it can go on.
_WAITING = {
    "item",
    "tolist",
    "__bool__",
    "__int__",
    "__float__",
    "__index__",
    "equal",
    "nonzero",
    "linalg_eigh",
    "new_tensor",
}


def _storage(tensor):
    while _functorch.is_functorch_wrapped_tensor(tensor):
        tensor = _functorch.get_unwrapped(tensor)
    return tensor.untyped_storage()


def _tensors(*trees):
    return [leaf for leaf in tree_leaves(trees) if isinstance(leaf, Tensor)]


class StandIn(TorchFunctionMode):
    """The device. `total_memory` is what it claims to have, and `waits` how often the host would have stopped."""

    def __init__(self):
        super().__init__()
        self.total_memory = 16 * 10**9
        self.waits = 0
        self._held = WeakIdKeyDictionary()

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), getattr(func, "__name__", "")
        given = _tensors(args, kwargs)
        here = [self._holds(tensor) for tensor in given]
        if name == "__get__" and here[0] and func.__self__.__name__ in ("device", "is_cuda", "is_cpu"):
            return {"device": GPU, "is_cuda": True, "is_cpu": False}[func.__self__.__name__]
        if name in ("device", "_parse_to"):
            return func(*args, **kwargs)
        if name in ("to", "cpu", "cuda", "type_as"):
            return self._move(name, *args, **kwargs)
        if kwargs.get("device") is not None:
            on_gpu = torch.device(kwargs["device"]).type == "cuda"
            self.waits += on_gpu and name in ("tensor", "as_tensor")
            result = func(*args, **kwargs | ({"device": "cpu"} if on_gpu else {}))
            return self._place(result.clone() if any(each != on_gpu for each in here) else result, on_gpu, kwargs)
        # The second argument of __deepcopy__ is its memo of other tensors.
        if name == "__deepcopy__":
            return self._place(func(*args), here[0], {})
        if any(here):
            self._refuse_what_cuda_would(name, args, given)
            is_masked = name in _INDEXING and any(each.dtype == torch.bool for each in _tensors(args[1]))
            self.waits += name in _WAITING or is_masked or (name == "copy_" and not all(here))
        return self._place(func(*args, **kwargs), here[0] if name in _MAY_MIX else any(here), kwargs)

    def _holds(self, tensor):
        return _storage(tensor) in self._held

    def _place(self, result, on_gpu, kwargs):
        if on_gpu and kwargs.get("generator") is not None:
            raise RuntimeError("A tensor on cuda:0 cannot be drawn from a CPU generator.")
        for tensor in _tensors(result) if on_gpu else ():
            self._held[_storage(tensor)] = True
        return result

    def _move(self, name, tensor, *args, copy=False, **kwargs):
        if args and isinstance(args[0], Tensor):
            on_gpu, dtype = self._holds(args[0]), args[0].dtype
        else:
            device, dtype, *_ = torch._C._nn._parse_to(*(args if name == "to" else [name]), **kwargs)
            on_gpu = self._holds(tensor) if device is None else device.type == "cuda"
        self.waits += on_gpu != self._holds(tensor)
        return self._place(tensor.to(dtype or tensor.dtype, copy=copy or on_gpu != self._holds(tensor)), on_gpu, {})

    def _refuse_what_cuda_would(self, name, args, given):
        if name in ("numpy", "__array__"):
            raise TypeError("A tensor on cuda:0 cannot become a NumPy array.")
        if name in _PRODUCTS and not (given[0].is_floating_point() or given[0].is_complex()):
            raise RuntimeError(f"cuda:0 has no {name} for {given[0].dtype}.")
        # Indices and scalars may stay on the CPU.
        together = _tensors(args[0], args[2:]) if name in _INDEXING else [] if name in _MAY_MIX else given
        if any(tensor.ndim and not self._holds(tensor) for tensor in together):
            raise RuntimeError(f"{name} got tensors on two devices, cuda:0 and cpu.")


@contextmanager
def stand_in_cuda():
    """Make torch report one GPU, and yield it."""
    device = StandIn()
    # These may hold tensors of an earlier stand-in.
    constants._placed.cache_clear()
    constants._copies.clear()
    answers = {
        "is_available": True,
        "device_count": 1,
        "current_device": 0,
        "get_device_capability": (7, 0),
        "get_device_name": "stand-in",
        "is_current_stream_capturing": False,
        "get_rng_state": torch.zeros(1),
        "get_rng_state_all": [],
    } | dict.fromkeys(("set_device", "synchronize", "empty_cache", "set_rng_state_all"))
    with ExitStack() as stack:
        for name, answer in answers.items():
            stack.enter_context(mock.patch.object(torch.cuda, name, lambda *_, answer=answer, **__: answer))
        properties = lambda _: SimpleNamespace(total_memory=device.total_memory)  # noqa: E731
        stack.enter_context(mock.patch.object(torch.cuda, "get_device_properties", properties))
        # Its rules run below the level at which the stand-in sees calls, so their results are put on the list here.
        below = Tracker.derivatives
        listed = lambda self, model, x: device._place(below(self, model, x), device._holds(x), {})  # noqa: E731
        stack.enter_context(mock.patch.object(Tracker, "derivatives", listed))
        yield stack.enter_context(device)
