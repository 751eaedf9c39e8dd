"""LangGraph's own conformance suite, and real graphs beside its InMemorySaver."""

import asyncio
import random
import signal
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest
from langchain_core.messages import HumanMessage, RemoveMessage
from langgraph.checkpoint.base import TranscriptConflictError
from langgraph.checkpoint.conformance import checkpointer_test, validate
from langgraph.checkpoint.conformance.capabilities import Capability
from langgraph.checkpoint.conformance.test_utils import generate_checkpoint
from langgraph.checkpoint.memory import InMemorySaver
from langgraph.checkpoint.serde.jsonplus import JsonPlusSerializer
from langgraph.checkpoint.serde.types import _TranscriptEntry, _TranscriptWrite
from langgraph.graph import START, StateGraph

import lsm
from lsm.contrib.langgraph import LsmSaver
from lsm.contrib.langgraph import thread as thread_module
from tests.helpers import eventually, output_of, run_program
from tests.lsm.contrib.graphs import CHANNELS, chat, message, texts, thread

each_channel = pytest.mark.parametrize("kind", CHANNELS)


def kinds_of_rows(db):
    return Counter(key[1] for key in db.keyspace("langgraph") if key[0] and key[1:])


def talk(graph, name, turns, first=0, **options):
    for number in range(first, first + turns):
        config = thread(name, run_id=f"{name} {number}")
        state = graph.invoke(message(f"q{number}"), config, **options)
    return texts(state)


def dialogue(turns):
    return [text for number in range(turns) for text in (f"q{number}", str(2 * number + 1))]


@pytest.mark.parametrize("options", [{}, {"ttl": 3600, "sync": True}], ids=["plain", "ttl"])
@pytest.mark.parametrize("capability", [each.value for each in Capability])
def test_conformance(path, capability, options):
    @checkpointer_test(name="LsmSaver")
    async def factory():
        async with LsmSaver(path, **options) as saver:
            yield saver

    result = asyncio.run(validate(factory, capabilities={capability})).results[capability]
    assert (result.failures, result.tests_skipped) == ([], 0)
    assert result.tests_passed > 0


@each_channel
def test_a_history_with_edits_and_forks_is_that_of_the_reference(db, kind):
    def histories(saver):
        graph, rng = chat(saver, kind), random.Random(1)
        for number in range(14):
            config, roll = thread(rng.choice("ab")), rng.random()
            past = [s for s in graph.get_state_history(config) if not s.next]
            if past and roll < 0.3:
                graph.invoke(message(f"fork {number}"), rng.choice(past).config)
            elif past and roll < 0.5:
                edited = rng.choice(past[0].values["messages"]).id
                graph.update_state(config, {"messages": [HumanMessage("edit", id=edited)]})
            else:
                durability = rng.choice(["sync", "async", "exit"])
                graph.invoke(message(f"q{number}"), config, durability=durability)
        return [
            (texts(state.values), state.next, state.metadata["step"])
            for name in "ab"
            for state in graph.get_state_history(thread(name))
        ]

    assert histories(LsmSaver(db)) == histories(InMemorySaver())


@each_channel
@pytest.mark.parametrize("durability", ["sync", "async", "exit"])
def test_a_subgraph_from_the_first_turn_on(db, kind, durability):
    inner = chat(None, kind)
    outer = StateGraph(inner.builder.state_schema).add_node("inner", inner)
    graph = outer.add_edge(START, "inner").compile(LsmSaver(db))
    talk(graph, "t", 3, durability=durability)
    graph.checkpointer.prune(["t"])
    assert texts(graph.get_state(thread("t")).values) == dialogue(3)


@each_channel
def test_many_tasks_on_an_event_loop(path, kind):
    async def converse(graph, name):
        for number in range(3):
            await graph.ainvoke(message(f"q{number}"), thread(name))
        return [texts(state.values) async for state in graph.aget_state_history(thread(name))]

    async def main():
        async with LsmSaver(path, ttl=60, sync=True) as saver:
            return await asyncio.gather(*(converse(chat(saver, kind), n) for n in range(4)))

    assert [(len(each), each[0]) for each in asyncio.run(main())] == [(9, dialogue(3))] * 4


def test_a_graph_is_interrupted_killed_and_resumed_in_other_processes(path, tmp_path):
    program = """
        import signal, time
        from langgraph.types import Command
        from lsm.contrib.langgraph import LsmSaver
        from tests.lsm.contrib.graphs import payment, thread

        saver, stage = LsmSaver(sys.argv[1]), sys.argv[2]

        def effect(name):
            if (name, stage) == ("ship", "approve"):
                while ["charge"] not in [w[2] for w in saver.get_tuple(config).pending_writes]:
                    time.sleep(0.01)
                os.kill(os.getpid(), signal.SIGKILL)
            print(name, flush=True)

        config = thread("order")
        given = {"start": {"done": []}, "approve": Command(resume="yes"), "finish": None}[stage]
        state = payment(saver, effect).invoke(given, config, durability="sync")
        print(state["done"], [each.value for each in state.get("__interrupt__", [])], flush=True)
        if stage == "start":
            os.kill(os.getpid(), signal.SIGKILL)
        """
    runs = [run_program(program, path, stage) for stage in ("start", "approve", "finish")]
    assert [(run.returncode, run.stdout, run.stderr) for run in runs] == [
        (-signal.SIGKILL, "quote\n['quote'] ['approve?']\n", ""),
        (-signal.SIGKILL, "charge\n", ""),
        (0, "ship\n['charge', 'quote', 'ship', 'yes'] []\n", ""),
    ]


def test_two_writers_take_turns_in_one_thread_and_run_at_once_in_others(path):
    with LsmSaver(path, ttl=60) as first, LsmSaver(path, ttl=60) as second:
        graphs = chat(first), chat(second)
        for number in range(4):
            assert talk(graphs[number % 2], "both", 1, number) == dialogue(number + 1)
        with ThreadPoolExecutor(2) as pool:
            assert list(pool.map(talk, graphs, "ab", [5, 5])) == [dialogue(5)] * 2
        assert len(list(first.list(None))) == 3 * 14


@each_channel
def test_runs_that_overlap_in_a_thread_each_keep_their_messages(db, kind):
    saver, others = LsmSaver(db), []
    plain = chat(saver, kind)
    talk(plain, "t", 1)
    start = plain.get_state(thread("t")).config

    def overtake():
        with ThreadPoolExecutor(1) as pool:  # or it would be taken for a subgraph
            others.append(pool.submit(plain.invoke, message("other"), start).result())

    chat(saver, kind, overtake).invoke(message("mine"), thread("t"), durability="exit")
    assert texts(others[0]) == ["q0", "1", "other", "3"]
    assert texts(plain.get_state(thread("t")).values) == ["q0", "1", "mine", "3"]


def test_a_value_is_serialized_and_stored_once_for_each_version(db):
    class Counting(JsonPlusSerializer):
        def dumps_typed(self, value):
            documents.append(value == "the document")
            return super().dumps_typed(value)

    documents = []
    graph = chat(LsmSaver(db, serde=Counting()))
    graph.invoke(message("first", document="the document"), thread("t"))
    talk(graph, "t", 5)
    assert graph.get_state(thread("t")).values["document"] == "the document"
    assert sum(documents) == 2  # as a task's write, and as the channel's value
    assert db.keyspace("langgraph").count(prefix=("t", "value", "", "document")) == 1


def test_versions_share_their_bytes_and_pruning_frees_the_rest(db):
    def size(kind):
        rows = db.keyspace("langgraph")
        return sum(map(rows.value_size, rows.scan_keys(prefix=("t", kind))))

    saver, rng = LsmSaver(db), random.Random(0)
    graph, said = chat(saver), [rng.randbytes(5000).hex() for _ in range(20)]
    for number, text in enumerate(said):
        graph.invoke({"messages": [HumanMessage(text, id=str(number))]}, thread("t"))
    for state in graph.get_state_history(thread("t")):
        found = texts(state.values)[::2]
        assert found == said[: len(found)]
    assert size("value") + size("piece") < 4 * 200_000  # whole, the versions would take 4 MB
    saver.prune(["t"])
    assert texts(graph.get_state(thread("t")).values)[::2] == said
    assert size("value") + size("piece") < 1.1 * 200_000


def test_values_of_each_size_around_a_piece_s(db):
    saver, rng = LsmSaver(db), random.Random(0)
    for size in (0, 1, 15, 16, 17, 2015, 2016, 2017, 4015, 4016, 4017):
        given, versions = (
            {"zeros": bytes(size), "b": rng.randbytes(size)},
            {"zeros": size, "b": size},
        )
        checkpoint = generate_checkpoint(channel_values=given, channel_versions=versions)
        assert saver.get(saver.put(thread("t"), checkpoint, {}, versions)) == checkpoint


def test_listing_across_threads_and_namespaces(db):
    saver, rng, stored = LsmSaver(db), random.Random(0), []
    for number in range(40):
        name, ns, id = rng.choice(["a", "a\0", "ab", ""]), rng.choice(["", "sub"]), f"{number:02}"
        checkpoint = generate_checkpoint(checkpoint_id=id)
        saver.put(thread(name, checkpoint_ns=ns), checkpoint, {"odd": number % 2}, {})
        stored.insert(0, {"thread_id": name, "checkpoint_ns": ns, "checkpoint_id": id})
    for _ in range(200):
        wanted = {k: v for k, v in rng.choice(stored).items() if rng.random() < 0.4}
        before, odd, limit = f"{rng.randrange(60):02}", rng.randrange(2), rng.choice([None, 0, 2])
        found = saver.list(
            {"configurable": wanted},
            before=thread("any", checkpoint_id=before),
            filter={"odd": odd},
            limit=limit,
        )
        assert [each.config["configurable"] for each in found] == [
            each
            for each in stored
            if wanted.items() <= each.items()
            and each["checkpoint_id"] < before
            and int(each["checkpoint_id"]) % 2 == odd
        ][:limit]


# Pruning.


@each_channel
def test_pruning_keeps_the_state_and_bounds_the_rows(db, kind):
    saver, sizes = LsmSaver(db), []
    graph = chat(saver, kind)
    graph.update_state(thread("t"), {"document": "written once"})
    for turns in range(2, 16, 2):
        talk(graph, "t", 2, turns - 2)
        saver.prune(["t"])
        (state,) = graph.get_state_history(thread("t"))
        assert (texts(state.values), state.values["document"]) == (dialogue(turns), "written once")
        rows = kinds_of_rows(db)
        assert rows["value"] <= 2 and rows["run"] == 1
        sizes.append(rows.total() - rows["entry"] - rows["piece"])
    assert max(sizes) <= (21 if kind == "delta" else 4)
    saver.prune(["t"], strategy="delete")
    assert list(db.keyspace("langgraph")) == []


@each_channel
def test_deleting_runs_leaves_the_others_states_as_they_were(db, kind):
    saver = LsmSaver(db)
    graph = chat(saver, kind)
    talk(graph, "t", 8)
    saver.copy_thread("t", "copy")

    def states(name):
        history = graph.get_state_history(thread(name))
        return [(state.metadata["run_id"], texts(state.values)) for state in history]

    expected = states("t")
    for number in (2, 7, 0, 3, 5, 1, 6, 4):
        saver.delete_for_runs([f"t {number}"])
        expected = [each for each in expected if each[0] != f"t {number}"]
        assert states("t") == states("copy") == expected
    assert list(db.keyspace("langgraph")) == []


def test_pruning_frees_the_messages_that_a_transcript_has_dropped(db):
    saver = LsmSaver(db)
    graph = chat(saver, "transcript")
    talk(graph, "t", 1)
    for number in range(1, 8):
        talk(graph, "t", 1, number)
        dropped = graph.get_state(thread("t")).values["messages"][1:3]
        graph.update_state(thread("t"), {"messages": [RemoveMessage(each.id) for each in dropped]})
    saver.prune(["t"])
    assert texts(graph.get_state(thread("t")).values) == ["q0", "3"]
    assert (kinds_of_rows(db)["transcript"], kinds_of_rows(db)["entry"]) == (2, 2)


@each_channel
def test_pruning_while_the_graph_runs(db, kind):
    saver = LsmSaver(db)
    graph = chat(saver, kind, during=lambda: saver.prune(["t"]))
    talk(graph, "t", 6)
    assert texts(graph.get_state(thread("t")).values) == dialogue(6)


# Expiry.


@each_channel
def test_a_thread_is_whole_until_it_has_been_idle_for_its_ttl(db, clock, kind, monkeypatch):
    monkeypatch.setattr(thread_module, "RENEWAL_STEP", 3000)
    saver = LsmSaver(db, ttl=100)
    graph = chat(saver, kind)
    graph.update_state(thread("t"), {"document": "written once"})
    for number, idle in enumerate([99, 1, 99, 50, 99, 99]):
        talk(graph, "t", 1, number)
        clock.advance(idle)
        db.compact()
    history = list(graph.get_state_history(thread("t")))
    assert texts(history[0].values) == dialogue(6)
    assert [state.values["document"] for state in history] == ["written once"] * 19
    saver.delete_for_runs(["t 0"])
    assert len(list(saver.list(thread("t")))) == 16

    clock.advance(1)
    assert saver.get_tuple(thread("t")) is saver.get_tuple(history[3].config) is None
    assert list(saver.list(None)) == []
    assert talk(graph, "t", 1) == dialogue(1)
    assert len(list(saver.list(thread("t")))) == 3
    clock.advance(200.1)
    assert list(db.keyspace("langgraph")) == []


def test_a_busy_thread_is_rewritten_once_in_each_ttl(db, clock):
    graph = chat(LsmSaver(db, ttl=100))
    with db.snapshot():  # which keeps every version
        graph.update_state(thread("t"), {"document": "written once"})
        for number in range(10):
            clock.advance(25)
            talk(graph, "t", 1, number)
        rows = db.keyspace("langgraph")
        (key,) = rows.scan_keys(prefix=("t", "value", "", "document"))
        assert len(rows.history(key)) == 3


def test_a_renewal_that_is_cut_short_loses_nothing(db, clock, monkeypatch):
    monkeypatch.setattr(thread_module, "RENEWAL_STEP", 1000)
    saver = LsmSaver(db, ttl=100)
    for number in range(2):
        talk(chat(saver), "t", 1, number)
        clock.advance(90)
    assert not saver._try_add("t", lambda _: None)
    talk(chat(saver), "t", 1, 2)
    clock.advance(99)
    assert [len(texts(s.values)) for s in chat(saver).get_state_history(thread("t"))] == [
        *(6, 5, 4, 4, 3, 2, 2, 1, 0)
    ]


@pytest.mark.parametrize(("first", "last"), [(None, 10), (10, None), (1000, 10), (10, 1000)])
def test_the_ttl_of_the_last_writer_holds(db, clock, first, last):
    talk(chat(LsmSaver(db, ttl=first)), "t", 1)
    talk(chat(LsmSaver(db, ttl=last)), "t", 1, 1)
    rows = len(db.keyspace("langgraph"))
    clock.advance(25)
    left = len(list(LsmSaver(db).list(None))), len(db.keyspace("langgraph"))
    assert left == ((0, 0) if last == 10 else (6, rows))


@each_channel
def test_a_thread_that_expires_under_a_running_graph_is_never_left_in_part(db, clock, kind):
    saver = LsmSaver(db, ttl=100)
    graph = chat(saver, kind)
    graph.invoke(message("q0", document="written once"), thread("t"))
    slow = chat(saver, kind, during=lambda: clock.advance(150))
    if kind == "plain":
        talk(slow, "t", 1, 1, durability="sync")
        state = graph.get_state(thread("t")).values
        assert (texts(state), state["document"]) == (dialogue(2), "written once")
    else:  # the graph does not hand over these channels' earlier messages
        with pytest.raises((LookupError, ValueError), match="expired"):
            talk(slow, "t", 1, 1, durability="sync")
        assert graph.get_state(thread("t")).values == {}


def test_an_idle_thread_s_space_returns_unasked(path, clock):
    document = random.Random(0).randbytes(200_000).hex()
    with LsmSaver(path, ttl=100, clock=clock, epoch=0.01) as saver:
        chat(saver).invoke(message("q0", document=document), thread("t"))
        saver.db.flush()
        assert saver.db.stats().disk_bytes > 400_000
        clock.advance(201)
        eventually(lambda: saver.db.stats().disk_bytes < 20_000)


# Mistakes.


def test_transcript_writes_are_accepted_and_refused_as_by_the_reference(db):
    def outcome(saver, parent, id, write, changed):
        config = thread("t", checkpoint_ns="", checkpoint_id=parent)
        versions = {"m": id}
        checkpoint = generate_checkpoint(
            checkpoint_id=id, channel_values={"m": write}, channel_versions=versions
        )
        try:
            config = saver.put(config, checkpoint, {}, versions if changed else {})
        except (ValueError, TranscriptConflictError) as error:
            return type(error)
        if changed:
            return saver.get_transcript(config=config, ref=saver.get(config)["channel_values"]["m"])

    savers, rng, seen, stored = (LsmSaver(db), InMemorySaver()), random.Random(0), Counter(), {}
    for number in range(1500):
        parent = rng.choice([None, *stored])
        name, head = stored.get(parent) or (str(number), 0)
        base = rng.choice([head, head, rng.randrange(head + 2)])
        fork = rng.choice([(None, None)] * 4 + [(name, base)] * 3 + [(name, None), ("0", 1)])
        name = name if fork[0] is None else str(number)
        head = base + rng.randrange(3)
        seqs = range(base + 1, head + 1 + (rng.random() < 0.05))
        entries = [_TranscriptEntry(seq, f"m{number}", number) for seq in seqs]
        write, id = _TranscriptWrite(name, base, head, entries, *fork), f"{number:04}"
        changed = rng.random() < 0.9
        for again in (write, write, write._replace(head=head + 1)):
            ours, theirs = (outcome(saver, parent, id, again, changed) for saver in savers)
            assert ours == theirs
            seen[ours if isinstance(ours, type) else None] += 1
            if ours is None or isinstance(ours, type):
                break
            stored[id] = name, head
    assert len(seen) == 3 and min(seen.values()) > 20


def test_bad_arguments(db, tmp_path):
    saver = LsmSaver(db)
    talk(chat(saver), "a", 1)
    talk(chat(saver), "b", 1)
    before = db.seq
    for error, words, mistake in [
        (ValueError, "ttl", lambda: LsmSaver(tmp_path / "new", ttl=0)),
        (TypeError, "ttl", lambda: LsmSaver(tmp_path / "new", ttl="1h")),
        (TypeError, "open already", lambda: LsmSaver(db, sync=True)),
        (TypeError, "one string", lambda: saver.prune("ab")),
        (TypeError, "one string", lambda: saver.delete_for_runs("a 0")),
        (ValueError, "strategy", lambda: saver.prune(["a"], strategy="latest")),
        (ValueError, "exists", lambda: saver.copy_thread("a", "b")),
        (ValueError, "checkpoint_id", lambda: saver.put_writes(thread("a"), [("c", 1)], "task")),
    ]:
        with pytest.raises(error, match=words):
            mistake()
    assert db.seq == before and not (tmp_path / "new").exists()


def test_it_closes_only_a_store_that_it_opened_and_reads_a_read_only_one(db, tmp_path):
    with LsmSaver(db), LsmSaver(tmp_path / "own") as saver:
        talk(chat(saver), "t", 1)
        with LsmSaver(tmp_path / "own", read_only=True) as reader:
            assert texts(chat(reader).get_state(thread("t")).values) == dialogue(1)
            with pytest.raises(lsm.ReadOnlyError):
                reader.delete_thread("t")
    assert (db.closed, saver.db.closed) == (False, True)
    assert db.snapshots() == []


@pytest.mark.parametrize("name", ["langgraph", "zarr"])
def test_a_missing_extra_is_named(name):
    program = f"""
        sys.modules["{name}"] = None
        try:
            import lsm.contrib.{name}
        except ImportError as error:
            print(error)
        """
    assert output_of(program).endswith(f"pip install 'snaplsm[{name}]'")
