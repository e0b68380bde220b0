"""Array types, and the decorator for compiled loops over them."""

import base64
import math
from collections.abc import Callable
from functools import lru_cache
from typing import Annotated, Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray
from pydantic import GetPydanticSchema
from pydantic_core import core_schema

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]

_Function = TypeVar("_Function", bound=Callable[..., Any])


def kernel(function: _Function) -> _Function:
    """Compile with numba on first use, and keep the result on disk if any cache folder is writable."""
    try:
        return _compile(function, cache=True)
    except RuntimeError:
        return _compile(function)


def inner(function: _Function) -> _Function:
    """Compile a function that only kernels call. Leaving out its Python wrapper saves much compile time."""
    return _compile(function, no_cpython_wrapper=True)


def leaf(function: _Function) -> _Function:
    """An inner function that makes no array. It skips reference counting, which would cost more than its work."""
    return _compile(function, no_cpython_wrapper=True, _nrt=False)


def announce_compilation(say: Callable[[str], object]) -> None:
    """Call `say` once, if a kernel turns out not to be in the cache."""
    from numba.core import event

    class Listener(event.Listener):  # type: ignore[misc]
        said = False

        def on_start(self, _: object) -> None:
            if not self.said:
                self.said = True
                say("compiling the numerical core; this takes about half a minute, once")

        def on_end(self, _: object) -> None:
            pass

    event.register("numba:compile", Listener())


def _compile(function: _Function, **options: bool) -> _Function:
    import numba  # slow to import, and modules that only need the types above shouldn't pay for it

    return cast(_Function, numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options)(function))


@lru_cache(64)
def _lower_triangle(size: int) -> Flags:
    return np.tri(size, dtype=np.bool_)


def _pack(array: Floats) -> dict[str, Any]:
    """Of symmetric matrices, which make up most of the state, only the lower triangles are kept."""
    halved = array.ndim > 1 and np.array_equal(array, array.mT)
    numbers = array[..., _lower_triangle(array.shape[-1])] if halved else array
    return {"shape": array.shape, "data": base64.b64encode(numbers.astype("<f8", copy=False).tobytes()).decode()}


def _unpack(packed: dict[str, Any]) -> Floats:
    numbers, shape = np.frombuffer(base64.b64decode(packed["data"]), "<f8"), packed["shape"]
    if len(numbers) == math.prod(shape):
        return numbers.reshape(shape).copy()
    triangles, lower = numbers.reshape(*shape[:-2], -1), _lower_triangle(shape[-1])
    array = np.empty(shape)
    array[..., lower] = array.mT[..., lower] = triangles
    return array


_PACKED = core_schema.no_info_after_validator_function(
    _unpack, core_schema.dict_schema(), serialization=core_schema.plain_serializer_function_ser_schema(_pack)
)

# An array inside saved state. It is written as its bytes, so that a restart continues bit for bit.
Stored = Annotated[Floats, GetPydanticSchema(lambda *_: _PACKED)]
