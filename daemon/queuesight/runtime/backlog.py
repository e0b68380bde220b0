"""A member's history and events, from when they are made until the store is known to have them."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

from queuesight.common.events import Event
from queuesight.runtime.points import Point
from queuesight.runtime.storage.store import EVENTS_KEPT, Store, Transaction


class _Handed(NamedTuple):
    transaction: Transaction
    points: Sequence[Point]
    events: Sequence[Event]


@dataclass
class Backlog:
    points: list[Point] = field(default_factory=list)  # that the store hasn't been given
    events: list[Event] = field(default_factory=list)
    broken: bool = False  # something that it was given has been lost, so the journal can't follow on
    _handed: list[_Handed] = field(default_factory=list)

    def saved_in(self, transaction: Transaction) -> None:
        self._handed.append(_Handed(transaction, self.points, self.events))
        self.points, self.events, self.broken = [], [], False

    def noted_in(self, transaction: Transaction) -> None:
        self._handed.append(_Handed(transaction, (), ()))

    @contextmanager
    def settled(self, store: Store, history: int) -> Iterator[None]:
        """Within it, no earlier write can turn out to be lost, so what is written follows on from what is stored."""
        with store.lock:
            self._settle(history)
            yield

    def _settle(self, history: int) -> None:
        """Take back what a failed write has lost. Of that, it keeps as much as the store would."""
        waiting = []
        for handed in reversed(self._handed):
            if handed.transaction.lost:
                self.points = [*handed.points, *self.points][-history:]
                self.events, self.broken = [*handed.events, *self.events][-EVENTS_KEPT:], True
            elif not handed.transaction.committed:
                waiting.append(handed)
        self._handed = waiting[::-1]
