"""A layered model as the configuration describes it."""

import graphlib
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from queuesight.common.errors import SettingError, unknown
from queuesight.common.settings import Duration, Name, Settings

MAX_ENTRIES = 1_000
MAX_THREADS = 10_000
MAX_USERS = 100_000
MAX_REPLICAS = 1_000
MAX_CORES = 1_024
MAX_RATE = 1e7
MAX_CALLS = 1e4

Discipline = Literal["ps", "fcfs", "delay"]
Scv = Annotated[float, Field(ge=0, le=100)]


class Processor(Settings):
    cores: float = Field(1, gt=0, le=MAX_CORES)
    quota: float | None = Field(None, ge=1e-3, le=MAX_CORES)
    replicas: int = Field(1, ge=1, le=MAX_REPLICAS)
    background: float = Field(0, ge=0, le=MAX_CORES)
    discipline: Discipline = "ps"

    @model_validator(mode="after")
    def _quota_has_a_queue(self) -> Self:
        if self.quota is not None and self.discipline == "delay":
            raise SettingError(("quota",), "a processor that never queues can't have a quota")
        return self


class Entry(Settings):
    rate: float | None = Field(None, ge=0, le=MAX_RATE)
    users: float | None = Field(None, ge=0, le=MAX_USERS)
    think: Duration = 0
    demand: Duration = 0
    delay: Duration = 0
    scv: Scv = 1
    calls: dict[Name, Annotated[float, Field(ge=0, le=MAX_CALLS)]] = {}
    parallel: bool = False
    sends: dict[Name, Annotated[float, Field(ge=0, le=MAX_CALLS)]] = {}
    routes: tuple[Name, ...] = ()

    @model_validator(mode="after")
    def _one_kind_of_load(self) -> Self:
        if self.rate is not None and self.users is not None:
            raise SettingError(("users",), "an entry has either a rate or users; use two entries for both")
        if self.think and self.users is None:
            raise SettingError(("think",), "a think time needs users")
        if self.parallel and not self.calls:
            raise SettingError(("parallel",), "this entry has no `calls` to make in parallel")
        return self


class Task(Settings):
    processor: Name
    threads: int | None = Field(None, ge=1, le=MAX_THREADS)
    timer: Literal["outside", "inside"] = "outside"
    entries: dict[Name, Entry] = Field(min_length=1)


class Model(Settings):
    processors: dict[Name, Processor] = Field(min_length=1, max_length=MAX_ENTRIES)
    tasks: dict[Name, Task] = Field(min_length=1, max_length=MAX_ENTRIES)

    def task_order(self) -> list[str]:
        """Task names, every caller before its callees."""
        owner = {entry: name for name, task in self.tasks.items() for entry in task.entries}
        sorter: graphlib.TopologicalSorter[str] = graphlib.TopologicalSorter(dict.fromkeys(self.tasks, ()))
        calls = {}
        for name, task in self.tasks.items():
            for entry_name, entry in task.entries.items():
                for key, target in [*(("calls", t) for t in entry.calls), *(("sends", t) for t in entry.sends)]:
                    path = ("tasks", name, "entries", entry_name, key, target)
                    if target not in owner:
                        raise SettingError(path, unknown("entry", target, owner))
                    if (entry.parallel or key == "sends") and self.tasks[owner[target]].entries[
                        target
                    ].users is not None:
                        raise SettingError(
                            path, "an entry with users can only be called in turn; give them one of their own"
                        )
                    sorter.add(owner[target], name)
                    calls[name, owner[target]] = path
        try:
            return list(sorter.static_order())
        except graphlib.CycleError as error:
            cycle = error.args[1]
            message = f"calls form a cycle of tasks, {' -> '.join(cycle)}; they must run one way"
            raise SettingError(calls[cycle[-2], cycle[-1]], message) from None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        entries: dict[str, Entry] = {}
        for name, task in self.tasks.items():
            if task.processor not in self.processors:
                raise SettingError(("tasks", name, "processor"), unknown("processor", task.processor, self.processors))
            for twice in entries.keys() & task.entries.keys():
                raise SettingError(("tasks", name, "entries", twice), f"another task has an entry {twice!r} too")
            entries |= task.entries
        if len(entries) > MAX_ENTRIES:
            raise SettingError(("tasks",), f"{len(entries)} entries are more than the limit of {MAX_ENTRIES}")
        self.task_order()
        if all(entry.rate is None and entry.users is None for entry in entries.values()):
            raise SettingError(("tasks",), "no entry has any load; give one a rate, or users and a think time")
        return self
