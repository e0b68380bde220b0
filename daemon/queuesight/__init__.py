"""Queuesight keeps a layered queueing model of a web tier current.

The names in `__all__` are the whole public Python surface, and every later release keeps them working.
"""

from typing import TYPE_CHECKING

from queuesight.common.errors import InputError

if TYPE_CHECKING:
    from queuesight.interface import calibrate, compare, explain, load, replay, solve

__version__ = "0.3.0"
__all__ = ["InputError", "__version__", "calibrate", "compare", "explain", "load", "replay", "solve"]


def __getattr__(name: str) -> object:
    """The functions are imported on first use, so that `queuesight --help` loads no numerics."""
    if name not in __all__:
        raise AttributeError(f"module 'queuesight' has no attribute {name!r}")
    from queuesight import interface

    return getattr(interface, name)


def __dir__() -> list[str]:
    return __all__
