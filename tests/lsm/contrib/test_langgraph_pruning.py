"""Random graphs, forks, prunes and deleted runs, beside an InMemorySaver that forgets nothing."""

import copy
import operator
from random import Random
from typing import Annotated, TypedDict

import pytest
from langchain_core.messages import AIMessage, HumanMessage, RemoveMessage
from langgraph.checkpoint.memory import InMemorySaver
from langgraph.graph import START, StateGraph
from langgraph.types import Command, interrupt

import lsm
from lsm.contrib.langgraph import LsmSaver
from lsm.disk import fs
from tests.lsm.contrib.graphs import CHANNELS, chat, message, texts, thread

FIELDS = {kind: Annotated[list, channel] for kind, channel in CHANNELS.items()}
FIELDS["said"] = Annotated[list, operator.add]


def graph_of(saver, kinds, questions=()):
    """Each node asks so many questions, and then adds a message to each of the graph's channels."""

    def node(name, count):
        def step(state):
            answers = [interrupt(f"{name}?{n}") for n in range(count)]
            text = f"{state['said'][-1]}/{name}{answers}"
            return {"said": [text], **{kind: [AIMessage(text, id=text)] for kind in kinds}}

        return step

    builder = StateGraph(TypedDict("State", {name: FIELDS[name] for name in [*kinds, "said"]}))
    last = START
    for number, count in enumerate(questions or [0]):
        builder.add_node(name := f"n{number}", node(name, count)).add_edge(last, name)
        last = name
    return builder.compile(saver)


def shown(state):
    values = {name: [getattr(m, "content", m) for m in each] for name, each in state.values.items()}
    tasks = [(task.name, [each.value for each in task.interrupts]) for task in state.tasks]
    return values, state.next, tasks


class Pair:
    """The same thread in both savers. Checkpoints are matched by the order of their making."""

    def __init__(self, db, random):
        self.db, self.random = db, random
        self.savers = [LsmSaver(db), InMemorySaver()]
        self.twins = {}  # the id in memory, by ours
        self.undoable = []  # the latest runs, each with the reference before it
        self.shapes = [
            (random.sample(list(CHANNELS), random.randint(0, 3)), random.choices([0, 0, 1, 2], k=2))
            for _ in range(3)
        ]
        self.shape = self.shapes[0]

    def ids(self, saver):
        return [each.checkpoint["id"] for each in saver.list(thread("t"))]

    def run(self, name, given, start=None):
        self.undoable.append((name, self.shape, copy.deepcopy(vars(self.savers[1]))))
        made = []
        for saver, at in zip(self.savers, (start, self.twins.get(start)), strict=True):
            before = set(self.ids(saver))
            config = thread("t", **({"checkpoint_id": at} if at else {}))
            config["metadata"] = {"run_id": name}
            graph_of(saver, *self.shape).invoke(copy.deepcopy(given), config, durability="sync")
            made.append([id for id in self.ids(saver) if id not in before])
        self.twins.update(zip(*made, strict=True))

    def step(self, name):
        random, ours = self.random, self.savers[0]
        state = graph_of(ours, *self.shape).get_state(thread("t"))
        choice = random.random()
        if choice < 0.15 and self.undoable:
            run, self.shape, reference = self.undoable.pop()
            ours.delete_for_runs([run])
            vars(self.savers[1]).update(reference)
        elif choice < 0.3:
            ours.prune(["t"])
            self.undoable.clear()
            assert len(self.ids(ours)) <= 1
        elif state.interrupts:
            self.run(name, Command(resume=name))
        else:
            earlier, self.shape = self.shape, random.choice(self.shapes)
            given = {kind: [HumanMessage(name, id=name)] for kind in self.shape[0]}
            finished = [
                each.config["configurable"]["checkpoint_id"]
                for each in graph_of(ours, *earlier).get_state_history(thread("t"))
                if not each.next and not each.tasks
            ]
            start = random.choice(finished) if finished and choice > 0.8 else None
            for kind in self.shape[0] if start is None and choice < 0.45 else ():
                if old := graph_of(ours, [kind]).get_state(thread("t")).values.get(kind):
                    given[kind].append(RemoveMessage(random.choice(old).id))
            self.run(name, {"said": [name], **given}, start)
            self.undoable[-1] = name, earlier, self.undoable[-1][2]

    def check(self):
        graphs = [graph_of(saver, list(CHANNELS), self.shape[1]) for saver in self.savers]
        reached = set()
        for id in self.ids(self.savers[0]):
            ours, theirs = (
                graph.get_state(thread("t", checkpoint_id=at))
                for graph, at in zip(graphs, (id, self.twins[id]), strict=True)
            )
            assert shown(ours) == shown(theirs)
            reached.update(each.id for each in ours.values.get("transcript", ()))
        rows = dict(self.db.keyspace("langgraph").scan(prefix=("t",)))
        assert {row[0] for key, row in rows.items() if key[1:2] == ("entry",)} == reached
        records = {key[-1]: row for key, row in rows.items() if key[1:2] in RECORDS}
        versions = {pair for record in records.values() for pair in record[4].items()}
        assert {key[3:] for key in rows if key[1:2] == ("value",)} <= versions
        assert {key[3] for key in rows if key[1:2] == ("write",)} <= records.keys()


RECORDS = [("checkpoint",), ("ancestor",)]


@pytest.mark.parametrize("seed", range(12))
def test_what_is_kept_reads_as_if_nothing_had_been_deleted(db, seed):
    pair = Pair(db, Random(seed))
    for number in range(14):
        pair.step(f"r{number}")
        pair.check()


def test_a_deleted_run_takes_its_answer_and_its_question_along(db):
    saver = LsmSaver(db)
    graph = graph_of(saver, [], [2])
    graph.invoke({"said": ["hi"]}, thread("t", run_id="1"))
    asked = shown(graph.get_state(thread("t")))
    graph.invoke(Command(resume="yes"), thread("t", run_id="2"))
    saver.delete_for_runs(["2"])
    assert shown(graph.get_state(thread("t"))) == asked
    assert b"yes" not in repr(dict(db.keyspace("langgraph"))).encode()
    graph.invoke(Command(resume="no"), thread("t", run_id="3"))
    assert graph.invoke(Command(resume="never"), thread("t"))["said"][-1] == "hi/n0['no', 'never']"


def test_a_deleted_run_leaves_no_gap_among_the_updates_of_others(db):
    saver = LsmSaver(db)
    graph = graph_of(saver, [], [5])
    graph.invoke({"said": ["hi"]}, thread("t", run_id="1"))
    for run in "234":
        if run == "4":
            saver.delete_for_runs(["2"])
        graph.invoke(Command(resume=run, update={"said": [run]}), thread("t", run_id=run))
    assert graph.get_state(thread("t")).values["said"] == ["hi", "3", "4"]


def test_a_later_run_keeps_the_deltas_of_a_deleted_one(db):
    saver = LsmSaver(db)
    graph = graph_of(saver, ["delta"], [1])
    for run, given in enumerate([{"said": ["a"]}, Command(resume="b"), {"said": ["c"]}]):
        graph.invoke(given, thread("t", run_id=str(run)))
    before = shown(graph.get_state(thread("t")))
    saver.delete_for_runs(["1"])
    assert shown(graph.get_state(thread("t"))) == before
    first = next(saver.list(thread("t"), filter={"run_id": "0"}))
    assert [channel for _, channel, _ in first.pending_writes] == ["__interrupt__"]


@pytest.mark.parametrize("prunes", [False, True])
def test_rows_of_format_2_keep_a_transcript_that_another_graph_passed_on(db, prunes):
    saver = LsmSaver(db)
    talk, rows = chat(saver, "transcript"), db.keyspace("langgraph")
    talk.invoke(message("q0"), thread("t"))
    graph_of(saver, []).invoke({"said": ["title"]}, thread("t", run_id="other"))
    for key, row in rows.items():
        if key[1:2] == ("checkpoint",) and row[3] == "other":
            rows[key] = [*row[:5], {}, *row[6:]]
        elif key[1:2] == ("write",):
            rows[key] = row[:3]
    if prunes:
        saver.prune(["t"])
    assert texts(talk.invoke(message("q1"), thread("t"))) == ["q0", "1", "q1", "3"]


def test_it_opens_plainly_where_it_cannot_share(path, monkeypatch):
    monkeypatch.setattr(fs, "_file_system_type", lambda *where: "apfs")
    with LsmSaver(path) as saver:
        assert texts(chat(saver).invoke(message("q"), thread("t"))) == ["q", "1"]
    with pytest.raises(lsm.Error, match="cannot share"):
        LsmSaver(path, shared=True)
