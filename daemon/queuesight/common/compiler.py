"""A quicker way through numba's compiler, and the cache that spares going through it again.

Both use its private interfaces, as `borrowing.py` and `entrance.py` do, so `pyproject.toml` pins its version.
"""

import hashlib
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numba
from llvmlite.binding import Linkage
from numba.core import caching, codegen
from numba.core.runtime import rtsys

from queuesight.common.borrowing import BorrowingCompiler
from queuesight.common.compiled import compilation

_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(r"^from queuesight\.([\w.]+) import (\w+)", re.MULTILINE)
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: Callable[..., Any], **options: object) -> Any:
    dispatcher: Any = numba.njit(pipeline_class=_KernelCompiler, **_OPTIONS, **options)(function)
    with suppress(RuntimeError):  # no folder is writable
        dispatcher._cache = _Cache(function)
    return dispatcher


def inner(function: Callable[..., Any], **options: object) -> Any:
    return numba.njit(pipeline_class=BorrowingCompiler, no_cpython_wrapper=True, **_OPTIONS, **options)(function)


def is_missing(dispatcher: Any) -> bool:
    with suppress(Exception):  # it has no cache, or a damaged one
        return not dispatcher.signatures and not dispatcher._cache._cache_file._load_index()
    return False


@contextmanager
def _under_way() -> Iterator[None]:
    if announce := compilation.announce:
        compilation.announce = None
        announce("compiling the numerical routines that this is the first to need; that takes up to half a minute")
    compilation.under_way += 1
    try:
        yield
    finally:
        compilation.under_way -= 1


class _Whole(codegen.JITCodeLibrary):  # type: ignore[misc]
    """A kernel, with all that it calls.

    numba would link each function, optimise it three times, and make machine code of it, at every level of calls. Doing
    so once, for the kernel, takes less than half as long and runs as fast.
    """

    def finalize(self) -> None:
        self._linking_libraries = _callers_first(self, {})[1:]
        super().finalize()

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:  # so that a call passes only the fields that are used
            if function.linkage == Linkage.linkonce_odr:
                function.linkage = Linkage.internal
        passes, builder = self._codegen._module_pass_manager(opt=2)
        passes.run(self._final_module, builder)


class _Part(_Whole):
    """Code that is only ever linked into a kernel."""

    def finalize(self) -> None:
        self._finalized = True

    @property
    def codegen(self) -> object:
        """It has no machine code, and so no variable to which an environment could be tied."""
        return SimpleNamespace(set_env=lambda *_: None)


def _callers_first(library: Any, found: dict[Any, None]) -> list[Any]:
    """It, and all that it needs. The linker takes from each only what has been called so far."""
    if library not in found:
        for callee in library._linking_libraries if isinstance(library, _Whole) else ():
            _callers_first(callee, found)
        found[library] = None
    return list(reversed(found))


class _KernelCompiler(BorrowingCompiler):
    """Whatever else is compiled meanwhile becomes a `_Part`. numba's lock keeps other threads out."""

    def compile_extra(self, function: Callable[..., Any]) -> object:
        generator = self.state.targetctx.codegen()
        self.state.library = _Whole(generator, function.__qualname__)
        self.state.library.enable_object_caching()
        usual, generator._library_class = generator._library_class, _Part
        try:
            with _under_way():
                return super().compile_extra(function)
        finally:
            generator._library_class = usual


class _Cache(caching.FunctionCache):  # type: ignore[misc]
    """numba's own goes by the date of the kernel's file alone, and lets any trouble with the disk stop the program."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        sources = sorted(_sources_of(Path(function.__code__.co_filename), _sources_of(Path(__file__), set())))
        stamp = hashlib.sha256("".join(map(_text_of, sources)).encode()).hexdigest()
        self._cache_file = caching.IndexDataCacheFile(self.cache_path, self._impl.filename_base, stamp)

    def load_overload(self, signature: object, context: object) -> object:
        if wait := compilation.elsewhere.pop(self._py_func.__name__, None):
            with _under_way():
                wait()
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
