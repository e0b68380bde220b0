"""The errors a user can be shown, and the wording they share."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """A wrong call, configuration or input. The message is complete, and needs no traceback."""


class RunError(Exception):
    """A failure while running, such as a port in use. The message is complete, and needs no traceback."""


class NumericalError(ArithmeticError):
    """A filter has lost its numerical health."""


class SettingError(InputError):
    """A mistake at `path`, relative to the section that was being validated."""

    def __init__(self, path: tuple[str | int, ...], message: str) -> None:
        super().__init__(message)
        self.path = path


def quoted(value: object) -> str:
    """Outside text as it may appear in a message: escaped and short."""
    text = str(value)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def unknown(kind: str, name: str, valid: Iterable[str]) -> str:
    """Say that `name` is no `kind`, and offer the nearest valid name."""
    names = list(valid)
    nearest = difflib.get_close_matches(name[:200], names, n=1, cutoff=0.5)
    if nearest:
        return f"unknown {kind} {quoted(name)}; did you mean {nearest[0]!r}?"
    choices = ", ".join(names[:12]) + (", ..." if len(names) > 12 else "")
    return f"unknown {kind} {quoted(name)}; " + (f"choose from {choices}" if names else "none is defined")
