"""Passing a named tuple of arrays between compiled functions as one pointer.

Numba passes each array as about eight words. With dozens of them, calls are slow, and slower still to compile.
"""

import zlib
from typing import Any

from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, intrinsic, lower_getattr_generic, models, register_model


class _Reference(types.Type):  # type: ignore[misc]
    def __init__(self, record: Any) -> None:
        self.record = record
        super().__init__(f"reference to {record}")

    @property
    def mangling_args(self) -> tuple[str, tuple[()]]:
        # The whole type would make a name of thousands of letters, but tuples of other arrays must get other names.
        return f"{self.record.instance_class.__name__}{zlib.crc32(str(self.record).encode())}", ()


class _Fields(AttributeTemplate):  # type: ignore[misc]
    key = _Reference

    def generic_resolve(self, reference: _Reference, name: str) -> Any:
        return dict(zip(reference.record.fields, reference.record, strict=True)).get(name)


def _model(manager: Any, reference: _Reference) -> Any:
    return models.PrimitiveModel(manager, reference, manager.lookup(reference.record).get_value_type().as_pointer())


def _read(context: Any, builder: Any, reference: _Reference, pointer: Any, name: str) -> Any:
    index = reference.record.fields.index(name)
    field = builder.load(cgutils.gep_inbounds(builder, pointer, 0, index))
    if context.enable_nrt:
        context.nrt.incref(builder, reference.record[index], field)
    return field


def _refer(_: Any, record: Any) -> Any:
    return _Reference(record)(record), lambda _, builder, __, values: cgutils.alloca_once_value(builder, values[0])


def _hold(_: Any, records: Any) -> Any:
    return types.none(records), lambda context, *_: context.get_dummy_value()


register_model(_Reference)(_model)
infer_getattr(_Fields)
lower_getattr_generic(_Reference)(_read)
by_reference = intrinsic(_refer)
"""Return what reads as the tuple does, for as long as the calling function runs and the tuple lives."""
keep_alive = intrinsic(_hold)
"""Keep tuples from being freed before this call. Numba does not count the use of a reference as one of theirs."""
