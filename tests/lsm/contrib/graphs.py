"""Real LangGraph graphs, for the tests and for the processes that they start."""

from typing import Annotated, TypedDict

from langchain_core.messages import AIMessage, HumanMessage
from langgraph.channels.delta import DeltaChannel
from langgraph.channels.transcript import TranscriptChannel
from langgraph.graph import START, StateGraph, add_messages
from langgraph.types import interrupt


def add_batches(messages, batches):
    for batch in batches:
        messages = add_messages(messages, batch)
    return messages


CHANNELS = {
    "plain": add_messages,
    "delta": DeltaChannel(add_batches, snapshot_frequency=7),
    "transcript": TranscriptChannel,
}


def chat(saver, kind="plain", during=lambda: None):
    """It answers each message with the number of messages so far."""

    class State(TypedDict):
        messages: Annotated[list, CHANNELS[kind]]
        document: str

    def answer(state: State):
        during()
        count = len(state["messages"])
        return {"messages": [AIMessage(str(count), id=f"to {state['messages'][-1].id}")]}

    return StateGraph(State).add_node(answer).add_edge(START, "answer").compile(saver)


def thread(name, **more):
    return {"configurable": {"thread_id": name, **more}}


def message(text, **more):
    return {"messages": [HumanMessage(text, id=text)], **more}


def texts(state):
    return [each.content for each in state.get("messages", [])]


def payment(saver, effect):
    """After an approval, which a subgraph asks for, it charges and ships side by side."""

    class State(TypedDict):
        done: Annotated[list, lambda old, new: sorted({*old, *new})]

    def step(name):
        def node(state):
            effect(name)
            return {"done": [name]}

        return node

    asking = StateGraph(State).add_node("ask", lambda state: {"done": [interrupt("approve?")]})
    graph = StateGraph(State).add_node("approve", asking.add_edge(START, "ask").compile())
    for name in ("quote", "charge", "ship"):
        graph.add_node(name, step(name))
    graph.add_edge(START, "quote").add_edge("quote", "approve")
    return graph.add_edge("approve", "charge").add_edge("approve", "ship").compile(saver)
