"""zarr and LangGraph on snaplsm, and on their usual back ends: LocalStore and SqliteSaver."""

import os
import random
import sqlite3
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np
import zarr
from langchain_core.messages import AIMessage, HumanMessage
from langgraph.checkpoint.sqlite import SqliteSaver
from langgraph.graph import START, MessagesState, StateGraph

from bench.engines import Usual
from bench.tools import Row, call_each, per_op
from lsm.contrib.langgraph import LsmSaver
from lsm.contrib.zarr import LsmStore

ENGINES = ["snaplsm", "usual"]
STEPS = {"write": "write", "durable": "write, close and sync", "read": "open and read"}
ROWS = {
    f"{name} {kib}": Row(f"zarr, chunks of {size}: {label}", target, "µs a chunk")
    for kib, size, target in [(4, "4 KiB", 1.5), (1024, "1 MiB", 1)]
    for name, label in STEPS.items()
} | {
    "points": Row("zarr: a point in a shard of 64 MiB"),
    "turn synced": Row("LangGraph: a turn, each commit synced"),
    "turn unsynced": Row("LangGraph: a turn, with no commit waiting for the device"),
    "disk": Row("LangGraph: the files after closing", 2, "KiB a turn"),
}
TURNS = 25  # in each conversation


def run(make_engine, scale):
    def new_path():
        engine = make_engine()
        engine.close()
        return f"{engine.path}-framework"

    engine = make_engine()
    engine.close()
    usual = isinstance(engine, Usual)
    store = zarr.storage.LocalStore if usual else LsmStore
    yield from _chunks(store, new_path(), 4, max(1, int(10_000 * scale)))
    yield from _chunks(store, new_path(), 1024, max(1, int(512 * scale)))
    yield "points", _points(store, new_path(), max(32, int(640 * scale)))
    saver, conversations = _sqlite if usual else LsmSaver, max(1, int(20 * scale))
    yield "turn unsynced", _turns(saver(new_path(), sync=False), conversations)
    path = new_path()
    yield "turn synced", _turns(saver(path, sync=True), conversations)
    size = sum(file.stat().st_blocks * 512 for file in Path(path).iterdir())
    yield "disk", size / 1024 / (conversations * TURNS)


def _measurements(count):
    """Noisy readings, of which zarr's default codec saves about a tenth."""
    return np.random.default_rng(1).standard_normal(count, dtype="float32")


def _chunks(store_type, path, kib, count):
    data = _measurements(count * kib * 256).reshape(count, -1)
    found = []

    def settle():
        store.close()
        os.sync()  # LocalStore syncs nothing

    def read():
        with store_type(path, read_only=True) as store:
            found.append(zarr.open_array(store, mode="r")[:])

    os.sync()
    store = store_type(path)
    array = zarr.create_array(store, shape=data.shape, chunks=(1, kib * 256), dtype="f4")
    written = per_op(count, array.__setitem__, ..., data)
    yield f"write {kib}", written
    yield f"durable {kib}", written + per_op(count, settle)
    yield f"read {kib}", per_op(count, read)
    assert np.array_equal(found[0], data)


def _points(store_type, path, count):
    data = _measurements(4096 * 4096).reshape(4096, 4096)
    with store_type(path) as store:
        zarr.create_array(store, data=data, chunks=(128, 128), shards=data.shape)
    os.sync()
    points = [tuple(point) for point in np.random.default_rng(2).integers(4096, size=(count, 2))]
    with store_type(path, read_only=True) as store:
        array = zarr.open_array(store, mode="r")
        figure = per_op(count, call_each, array.__getitem__, points)
        assert all(array[point] == data[point] for point in points[:32])
    return figure


@contextmanager
def _sqlite(path, sync):
    os.mkdir(path)
    with closing(sqlite3.connect(f"{path}/db", check_same_thread=False)) as connection:
        # In WAL mode NORMAL is like our default: safe from a kill, and synced now and then.
        connection.execute(f"PRAGMA synchronous = {'FULL' if sync else 'NORMAL'}")
        yield SqliteSaver(connection)


def _turns(opening, conversations):
    """Chats that take turns. Each turn adds a question and an answer of made-up words."""
    rng = random.Random(3)
    words = ["".join(rng.choices("etaoinshrdlucmfw", k=rng.randint(2, 9))) for _ in range(5000)]
    weights = [1 / rank for rank in range(1, len(words) + 1)]
    count = conversations * TURNS
    questions, answers = (
        iter([" ".join(rng.choices(words, weights, k=length)) for _ in range(count)])
        for length in (20, 120)
    )
    builder = StateGraph(MessagesState)
    builder.add_node("answer", lambda state: {"messages": [AIMessage(next(answers))]})
    configs = [{"configurable": {"thread_id": str(n)}} for n in range(conversations)]
    with opening as saver:
        graph = builder.add_edge(START, "answer").compile(saver)

        def turn(config):
            graph.invoke({"messages": [HumanMessage(next(questions))]}, config)

        figure = per_op(count, call_each, turn, configs * TURNS)
        assert len(graph.get_state(configs[0]).values["messages"]) == 2 * TURNS
    return figure
