"""Windows as the rows of a table, by address, so that it outlasts a change of the model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from queuesight.common.arrays import Flags, Floats, Ints, Stored
from queuesight.common.window import Window
from queuesight.model.network import INPUTS, MEASUREMENTS, Network


@dataclass(frozen=True)
class Table:
    columns: tuple[str, ...] = ()  # signals, and think times, which are traffic
    cells: Stored = field(default_factory=lambda: np.zeros((0, 0)))  # NaN where missing
    times: Stored = field(default_factory=lambda: np.zeros(0))
    windows: Stored = field(default_factory=lambda: np.zeros(0))  # how many each row is the mean of

    def __len__(self) -> int:
        return len(self.times)

    @classmethod
    def of(cls, windows: Sequence[Window]) -> "Table":
        columns = tuple(sorted({address for window in windows for address in window.values}))
        cells = np.array([[window.values.get(column, np.nan) for column in columns] for window in windows], float)
        times = np.array([window.time for window in windows], float)
        return cls(columns, cells.reshape(len(windows), len(columns)), times, np.ones(len(windows)))

    def join(self, later: "Table") -> "Table":
        columns = tuple(dict.fromkeys(self.columns + later.columns))
        one, other = self.select(columns), later.select(columns)
        pairs = (one.cells, other.cells), (one.times, other.times), (one.windows, other.windows)
        return Table(columns, *map(np.concatenate, pairs))

    def take(self, rows: Ints | Flags | slice) -> "Table":
        return Table(self.columns, self.cells[rows], self.times[rows], self.windows[rows])

    def select(self, columns: Sequence[str]) -> "Table":
        """With just these columns. One that is new is empty."""
        if tuple(columns) == self.columns:
            return self
        padded = np.concatenate([self.cells, np.full((len(self), 1), np.nan)], axis=1)
        cells = padded.take(_numbers_in(self.columns, tuple(columns)), axis=1)
        return Table(tuple(columns), cells, self.times, self.windows)

    def append(self, time: float, row: Mapping[str, float], windows: float = 1.0) -> "Table":
        wider = self.select(self.columns + tuple(sorted(row.keys() - self.columns)))
        cells = np.concatenate([wider.cells, [[row.get(column, np.nan) for column in wider.columns]]])
        return Table(
            wider.columns, cells, np.concatenate([self.times, [time]]), np.concatenate([self.windows, [windows]])
        )

    def conditions(self, network: Network, values: Floats) -> Floats:
        """`values` under the load and the sizes of each row."""
        rows = values[None].repeat(len(self), axis=0)
        columns, places = _conditions_among(network, self.columns)
        cells = self.cells[:, columns]
        rows[:, places] = np.where(np.isnan(cells), values[places], cells)
        return rows

    def measurements(self, network: Network) -> Floats:
        """By row, the vector of measurements, with NaN for those missing."""
        return np.ascontiguousarray(self.select(network.addresses(*MEASUREMENTS)).cells)

    def logs(self, signals: Sequence[str]) -> Floats:
        return np.log(self.select(signals).cells)


@lru_cache(256)
def _numbers_in(present: tuple[str, ...], wanted: tuple[str, ...]) -> Ints:
    """−1 for one that isn't there."""
    numbers = {column: i for i, column in enumerate(present)}
    return np.array([numbers.get(column, -1) for column in wanted], np.int64)


@lru_cache(256)
def _conditions_among(network: Network, columns: tuple[str, ...]) -> tuple[Ints, Ints]:
    """Their numbers in a table, and their places in a vector of values."""
    numbers = [i for i, column in enumerate(columns) if network.slots[column].quantity in (*INPUTS, "think")]
    return np.array(numbers, np.int64), network.places(columns[i] for i in numbers)
