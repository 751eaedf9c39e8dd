"""What tasks have written on top of a checkpoint. That may be another run's checkpoint."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

from langchain_core.runnables import RunnableConfig
from langgraph.checkpoint.base import (
    WRITES_IDX_MAP,
    PendingWrite,
    get_checkpoint_metadata,
    writes_sort_key,
)
from langgraph.checkpoint.serde.base import SerializerProtocol

from lsm.contrib.langgraph.thread import RUN, WRITE, Thread, WritableThread

NO_TASK = "00000000-0000-0000-0000-000000000000"  # stands for the caller, as in Command(update=...)


class Write(NamedTuple):
    """Before format 3, a row had only the first three fields."""

    path: str  # of its task
    channel: str
    blob: Sequence[Any]
    run: str | None = None
    replaced: Sequence[Sequence[Any]] = ()  # what earlier runs had written here, oldest first
    hidden: bool = False  # its run was deleted, but a DeltaChannel is rebuilt from it

    @property
    def runs(self) -> set[str | None]:
        return {self.run, *(Write(*each).run for each in self.replaced)}

    def over(self, earlier: Write) -> Write:
        kept = [] if earlier.run == self.run else [earlier._replace(replaced=())]
        return self._replace(replaced=[*earlier.replaced, *kept])

    def without(self, runs: Collection[str]) -> Write | None:
        """The row as it would be had those runs not been."""
        rows = [*(Write(*each) for each in self.replaced), self._replace(replaced=())]
        left = [each for each in rows if each.run not in runs]
        return left[-1]._replace(replaced=left[:-1]) if left else None


def run_in(metadata: Mapping[str, Any]) -> str | None:
    run = metadata.get("run_id")
    return None if run is None else str(run)


class NewWrites:
    """What one task has written. Serialized before its transaction, which may run again."""

    def __init__(
        self,
        serde: SerializerProtocol,
        config: RunnableConfig,
        address: tuple[str, str, str | None],
        writes: Sequence[tuple[str, Any]],
        task: str,
        task_path: str,
    ) -> None:
        self.thread, ns, id = address
        if not id:
            raise ValueError("writes need a config with a checkpoint_id")
        self._run = run_in(get_checkpoint_metadata(config, {}))
        self._rows = [
            (
                (WRITE, ns, id, task, WRITES_IDX_MAP.get(channel, index)),
                Write(task_path, channel, serde.dumps_typed(value), self._run),
            )
            for index, (channel, value) in enumerate(writes)
        ]

    def store(self, thread: WritableThread) -> None:
        for key, write in self._rows:
            # A task's first results stand. An error or an interrupt, below zero, is replaced.
            if not thread.has(*key):
                thread.put(key, write)
            elif key[-1] < 0:
                thread.put(key, write.over(Write(*thread.get(*key))))
        if self._run is not None and not thread.has(RUN, self._run):
            thread.put((RUN, self._run), None)


def close_up(thread: WritableThread, ns: str, id: str, gaps: list[int]) -> None:
    """Each run saves all the caller's writes again by position, with its own at the end. So once
    some are deleted, the later ones must take their positions.
    """
    rows = [(key, row) for key, row in thread.items(WRITE, ns, id, NO_TASK) if key[-1] >= 0]
    positions = sorted([*gaps, *(key[-1] for key, _ in rows)])
    for (key, row), position in zip(rows, positions, strict=False):
        thread.delete(key)
        thread.put((*key[:-1], position), row)


def in_order(thread: Thread, ns: str, id: str, *, hidden: bool) -> list[PendingWrite]:
    """As a run applies them, with the values still serialized."""
    rows = [(key, Write(*row)) for key, row in thread.items(WRITE, ns, id)]
    rows.sort(key=lambda each: writes_sort_key(each[1].path, *each[0][-2:]))
    return [(key[-2], w.channel, w.blob) for key, w in rows if hidden or not w.hidden]
