"""Which jet belongs to which tensor, through views and writes in place."""

from collections.abc import Hashable
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from torch_prime_sr._laplacian.jets import Dual, Jet, Slopes
from torch_prime_sr._laplacian.registry import NoRuleError

Layout = tuple[Any, ...]


def _layout(tensor: Tensor) -> Layout:
    return tensor.shape, tensor.stride(), tensor.storage_offset(), tensor.dtype, tensor.is_conj()


class StorageJets:
    """For each storage, the jets of its known views. The first view is the one from which any other can be read.

    They are dropped with the storage, and so live as long as the model keeps their values.
    """

    def __init__(self) -> None:
        self._views: WeakKeyDictionary[Hashable, dict[Layout, Jet]] = WeakKeyDictionary()
        self._copies: WeakKeyDictionary[Hashable, Hashable] = WeakKeyDictionary()

    def jet_of(self, tensor: Tensor) -> Jet | None:
        """Return the tensor's jet, or None if it does not depend on the positions."""
        if tensor.layout != torch.strided or (views := self._views.get(tensor.untyped_storage())) is None:
            return None
        if (layout := _layout(tensor)) not in views:
            if tensor.numel() == 0:
                return None
            rows, places = self._flat(tensor), _places(tensor, layout)
            views[layout] = Jet([(1.0, Slopes(rows[:-1, places]))], rows[-1:, places])
        return views[layout]

    def record(self, tensor: Tensor, jet: Jet | None) -> None:
        """Note the jet of a new tensor, or of a new view."""
        if jet is not None and tensor.numel():
            self._views.setdefault(tensor.untyped_storage(), {})[_layout(tensor)] = jet

    def detached(self, view: Tensor) -> Tensor:
        """Return a constant copy, since a view would share the jet of its storage."""
        copy = view.clone()
        self._copies[copy.untyped_storage()] = view.untyped_storage()
        return copy

    def check_writable(self, tensor: Tensor) -> None:
        if self._copies and tensor.untyped_storage() in (*self._copies, *self._copies.values()):
            raise NoRuleError("a write to a tensor while a detached view of it is in use")

    def overwrite(self, target: Tensor, source: Dual | None) -> None:
        """Note that `target` now holds `source`, or a constant."""
        storage, layout = target.untyped_storage(), _layout(target)
        jet = source and source.jet.with_rank(target.ndim)
        views = self._views.get(storage)
        if target.numel() == 0 or (views is None and jet is None):
            return
        if next(iter(views)) == layout if views else target.nbytes == storage.nbytes():
            self._views.pop(storage, None)
            self.record(target, jet)
            return
        new = None if jet is None else _rows(jet, target.shape, target.dtype)
        size = storage.nbytes() // target.element_size()
        rows = self._flat(target) if new is None or views else new.new_zeros(len(new), size)
        rows[:, _places(target, layout)] = 0 if new is None else new
        whole = (size,), (1,), 0, target.dtype, target.is_conj()
        self._views[storage] = {whole: Jet([(1.0, Slopes(rows[:-1]))], rows[-1:])}

    def n_bytes(self) -> int:
        """Return the memory of all jets that are alive."""
        jets = [jet for views in self._views.values() for jet in views.values()]
        tensors = [jet.laplacian for jet in jets]
        tensors += [each for jet in jets for scale, part in jet.terms for each in (scale, part.tensor, part.square)]  # type: ignore[misc]
        storages = {each.untyped_storage() for each in tensors if isinstance(each, Tensor)}
        return sum(each.nbytes() for each in {*storages, *self._views})  # type: ignore[attr-defined]

    def _flat(self, tensor: Tensor) -> Tensor:
        """Return the gradient and then the Laplacian for each place in the tensor's storage."""
        storage = tensor.untyped_storage()
        layout, jet = next(iter(self._views[storage].items()))
        if layout[3:] != _layout(tensor)[3:]:
            raise NoRuleError("a write in place to memory that is viewed with two dtypes")
        rows = _rows(jet, layout[0], tensor.dtype)
        flat = rows.new_zeros(len(rows), storage.nbytes() // tensor.element_size())
        flat[:, _places(tensor, layout)] = rows
        return flat


def _places(tensor: Tensor, layout: Layout) -> Tensor:
    size = tensor.untyped_storage().nbytes() // tensor.element_size()
    return torch.arange(size, device=tensor.device).as_strided(*layout[:3])


def _rows(jet: Jet, shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    gradient = jet.dense()
    laplacian = torch.zeros_like(gradient[:1]) if jet.laplacian is None else jet.laplacian
    return torch.cat([each.to(dtype).expand(-1, *shape) for each in (gradient, laplacian)])
