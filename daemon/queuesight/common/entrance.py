"""The machine code between Python and a kernel, which checks the arguments itself.

numba's dispatcher works out the type of each argument anew, field by field, which was a twentieth of a window's cost.
With this check a kernel can be called past it, and refuses with a `TypeError` what it wasn't compiled for.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba.core import callwrapper, cgutils, pythonapi, types
from numba.core.types.containers import BaseTuple, Tuple
from numba.np.numpy_support import as_dtype

_NDARRAY = "queuesight_ndarray"
binding.add_symbol(_NDARRAY, id(np.ndarray))

# numpy's PyArrayObject and PyArray_Descr, which its stable ABI lays out.
_BYTE, _INT, _POINTER = ir.IntType(8), ir.IntType(32), cgutils.voidptr_t
_HEAD = ir.ArrayType(_BYTE, object.__basicsize__)
_ARRAY = {"head": _HEAD, "data": _POINTER, "ndim": _INT, "shape": _POINTER, "strides": _POINTER, "base": _POINTER}
_ARRAY |= {"dtype": _POINTER, "flags": _INT}
_DTYPE = {"head": _HEAD, "type": _POINTER, "kind": _BYTE, "char": _BYTE, "byteorder": _BYTE}
_CONTIGUOUS, _WRITEABLE = {"C": 0x1, "F": 0x2, "A": 0x0}, 0x400
_SWAPPED = np.dtype(float).newbyteorder().byteorder


class Entrance(callwrapper.PyCallWrapper):  # type: ignore[misc]
    def build_wrapper(self, api: Any, builder: Any, closure: Any, args: Any, kws: Any) -> None:
        refusal = builder.append_basic_block()
        with builder.goto_block(refusal):
            api.err_set_string("PyExc_TypeError", "the kernel was compiled for other types")
            builder.ret(api.get_null_object())
        for holds in _conditions(api, Tuple(self.fndesc.argtypes), args):
            builder.cbranch(holds, further := builder.append_basic_block(), refusal)
            builder.position_at_end(further)
        super().build_wrapper(_Api(self.context, builder), builder, closure, args, kws)


class _Api(pythonapi.PythonAPI):  # type: ignore[misc]
    """numba's own would call Python to unpickle `ndarray`, for each array that is returned."""

    def serialize_object(self, python: object) -> object:
        return python if python is np.ndarray else super().serialize_object(python)

    def unserialize(self, pickled: object) -> object:
        return self.get_c_object(_NDARRAY) if pickled is np.ndarray else super().unserialize(pickled)


def _conditions(api: Any, wanted: Any, given: Any) -> Iterator[Any]:
    """Each is only reached if those before it hold. numba itself goes on to check the size of an array's items."""

    def equals(value: Any, number: int) -> Any:
        return api.builder.icmp_signed("==", value, value.type(number))

    if isinstance(wanted, BaseTuple):
        yield equals(api.tuple_size(given), len(wanted))
        for i, part in enumerate(wanted):
            yield from _conditions(api, part, api.tuple_getitem(given, i))
    elif isinstance(wanted, types.Array):
        yield equals(_call(api, "PyType_IsSubtype", api.get_type(given), api.get_c_object(_NDARRAY)), 1)
        flags, dtype = _CONTIGUOUS[wanted.layout] | _WRITEABLE * wanted.mutable, _field(api, _ARRAY, "dtype", given)
        yield equals(_field(api, _ARRAY, "ndim", given), wanted.ndim)
        yield equals(api.builder.and_(_field(api, _ARRAY, "flags", given), _INT(flags)), flags)
        yield equals(_field(api, _DTYPE, "kind", dtype), ord(as_dtype(wanted.dtype).kind))
        yield api.builder.not_(equals(_field(api, _DTYPE, "byteorder", dtype), ord(_SWAPPED)))
    elif isinstance(wanted, types.Integer):  # or a float would be cut short
        yield equals(_call(api, "PyIndex_Check", given), 1)


def _field(api: Any, layout: dict[str, Any], name: str, owner: Any) -> Any:
    struct = api.builder.bitcast(owner, ir.LiteralStructType(layout.values()).as_pointer())
    return api.builder.load(cgutils.gep_inbounds(api.builder, struct, 0, list(layout).index(name)))


def _call(api: Any, name: str, *objects: Any) -> Any:
    return api.builder.call(api._get_function(ir.FunctionType(_INT, [api.pyobj] * len(objects)), name=name), objects)
