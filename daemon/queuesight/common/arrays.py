"""Array types, and how an array is stored."""

import base64
import math
from functools import lru_cache
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray
from pydantic import GetPydanticSchema
from pydantic_core import core_schema

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]


def as_rows(vectors: Floats) -> Floats:
    """One vector or several, as a kernel takes them."""
    return np.ascontiguousarray(vectors if vectors.ndim > 1 else vectors[None])


def diagonals(matrices: Floats) -> Floats:
    """Of a contiguous stack, as a view that can be written to."""
    count, size, _ = matrices.shape
    return matrices.reshape(count, size * size)[:, :: size + 1]


def evenly(rows: Ints, most: int) -> Ints:
    """At most so many of these rows, evenly spaced."""
    return np.take(rows, np.unique(np.linspace(0, len(rows) - 1, min(len(rows), most)).round().astype(int)))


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

_LISTED = core_schema.no_info_after_validator_function(
    lambda numbers: np.array(numbers, np.int64),
    core_schema.list_schema(core_schema.int_schema()),
    serialization=core_schema.plain_serializer_function_ser_schema(lambda array: array.tolist()),
)

# An array inside saved state. It is written as its bytes, so that a restart continues bit for bit.
Stored = Annotated[Floats, GetPydanticSchema(lambda *_: _PACKED)]
StoredInts = Annotated[Ints, GetPydanticSchema(lambda *_: _LISTED)]
