"""Marks for the loops that numba compiles. It takes a while to load, so that waits for the first call of a kernel."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar, cast

_Function = TypeVar("_Function", bound=Callable[..., Any])


@dataclass
class Compilation:
    """Of this process."""

    wanted: bool = True  # or else kernels run as the Python that they are, some hundred times more slowly
    under_way: int = 0
    announce: Callable[[str], object] | None = None  # is called once, if a kernel turns out not to be in the cache
    # By the name of a kernel that another process is compiling: waits until that has ended.
    elsewhere: dict[str, Callable[[], object]] = field(default_factory=dict)


compilation = Compilation()


def kernel(function: _Function) -> _Function:
    """Compile on first use, and keep the result on disk if any cache folder is writable."""
    return cast(_Function, _Kernel(function))


def inner(function: _Function) -> _Function:
    """A function that kernels call. It is compiled as a part of each of them."""
    return cast(_Function, _Inner(function))


def leaf(function: _Function) -> _Function:
    """An inner function that makes and returns no array. It skips reference counting, which would outweigh its work."""
    return cast(_Function, _Inner(function, _nrt=False))


def summing(function: _Function) -> _Function:
    """A leaf whose sums may be taken in any order, and so several terms at a time."""
    return cast(_Function, _Inner(function, _nrt=False, fastmath={"reassoc"}))


def inlined(function: _Function) -> _Function:
    """An inner function that returns views to leaves too. As part of its caller, it counts references if that does."""
    return cast(_Function, _Inner(function, inline="always"))


def needs_compiling(function: Callable[..., Any]) -> bool:
    """Is this kernel missing from a cache that could take it?"""
    from queuesight.common import compiler

    return compiler.is_missing(cast(_Kernel, function).dispatcher)


class _Inner:
    """Stands in for numba's dispatcher. The names of the attributes are those that numba looks for."""

    def __init__(self, function: Callable[..., Any], **options: object) -> None:
        self.py_func, self.targetoptions, self.__name__ = function, options, function.__name__

    def __call__(self, *arguments: object) -> object:
        return self.py_func(*arguments)

    @property
    def _numba_type_(self) -> object:
        return self.dispatcher._numba_type_

    @cached_property
    def dispatcher(self) -> Any:
        from queuesight.common import compiler

        return (compiler.kernel if isinstance(self, _Kernel) else compiler.inner)(self.py_func, **self.targetoptions)


class _Kernel(_Inner):
    entrance: Callable[..., Any] | None = None  # of the code for the types that it was first called with

    def __call__(self, *arguments: object) -> object:
        if not compilation.wanted:
            return self.py_func(*arguments)
        if self.entrance:
            try:
                return self.entrance(*arguments)
            except TypeError:  # the dispatcher finds, or compiles, the code for others
                pass
        result = self.dispatcher(*arguments)
        compiled = getattr(self.dispatcher, "overloads", {}).values()  # NUMBA_DISABLE_JIT leaves a plain function
        self.entrance = next((each.entry_point for each in compiled), None)
        return result
