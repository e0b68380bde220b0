"""Loops that numba compiles, and the cache that spares compiling them again."""

import hashlib
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import caching, event
from numba.core.runtime import rtsys

_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(r"^from queuesight\.([\w.]+) import (\w+)", re.MULTILINE)

_Function = TypeVar("_Function", bound=Callable[..., Any])


def kernel(function: _Function) -> _Function:
    """Compile with numba on first use, and keep the result on disk if any cache folder is writable."""
    compiled: Any = _compile(function)
    with suppress(RuntimeError):
        compiled._cache = _Cache(function)
    return cast(_Function, compiled)


def inner(function: _Function) -> _Function:
    """Compile a function that only kernels call. Leaving out its Python wrapper saves much compile time."""
    return _compile(function, no_cpython_wrapper=True)


def leaf(function: _Function) -> _Function:
    """An inner function that makes and returns no array. It skips reference counting, which would outweigh its work."""
    return _compile(function, no_cpython_wrapper=True, _nrt=False)


def summing(function: _Function) -> _Function:
    """A leaf whose sums may be taken in any order, and so several terms at a time."""
    return _compile(function, no_cpython_wrapper=True, _nrt=False, fastmath={"reassoc"})


def inlined(function: _Function) -> _Function:
    """An inner function that returns views to leaves too. As part of its caller, it counts references if that does."""
    return _compile(function, no_cpython_wrapper=True, inline="always")


class _Compilations(event.Listener):  # type: ignore[misc]
    under_way = 0
    say: Callable[[str], object] | None = None

    def on_start(self, _: object) -> None:
        self.under_way += 1
        if say := self.say:
            self.say = None
            say("compiling the numerical core; this takes up to a minute, once")

    def on_end(self, _: object) -> None:
        self.under_way -= 1


event.register("numba:compile", _compilations := _Compilations())


def announce_compilation(say: Callable[[str], object]) -> None:
    """Call `say` once, if a kernel turns out not to be in the cache."""
    _compilations.say = say


def is_compiling() -> bool:
    return _compilations.under_way > 0


def _compile(function: _Function, **options: object) -> _Function:
    return cast(_Function, numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options)(function))


class _Cache(caching.FunctionCache):  # type: ignore[misc]
    """numba's own goes by the date of the kernel's file alone, and lets any trouble with the disk stop the program."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        sources = sorted(_sources_of(Path(function.__code__.co_filename), set()))
        stamp = hashlib.sha256("".join(map(_text_of, sources)).encode()).hexdigest()
        self._cache_file = caching.IndexDataCacheFile(self.cache_path, self._impl.filename_base, stamp)

    def load_overload(self, signature: object, context: object) -> object:
        try:
            rtsys.initialize(context)  # numba's own loads the whole compiler first, which takes a third of a start
            return self._load_overload(signature, context)
        except Exception:  # unpickling a damaged file can raise anything
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: object, compiled: object) -> None:
        try:
            super().save_overload(signature, compiled)
        except Exception:
            # The index is written first, and would now vouch for an earlier release's code.
            with suppress(OSError):
                Path(self._cache_file._index_path).unlink()


def _sources_of(path: Path, found: set[Path]) -> set[Path]:
    """A file, and all that it imports from the package: a kernel holds their functions and constants."""
    found.add(path)
    for module, name in _IMPORT.findall(_text_of(path)):
        folder = _PACKAGE.joinpath(*module.split("."))
        imported = folder / f"{name}.py" if folder.is_dir() else folder.with_suffix(".py")
        if imported not in found and imported.exists():
            _sources_of(imported, found)
    return found


@cache
def _text_of(path: Path) -> str:
    return path.read_text(encoding="utf-8")
