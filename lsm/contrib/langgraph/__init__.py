"""A LangGraph checkpointer.

saver        the calls that LangGraph makes
thread       the rows of one thread, and how they expire together
checkpoints  a checkpoint as rows, and back
writes       what tasks have written, and for which run
values       a channel's value, in pieces that its versions share
transcripts  the message lists of a TranscriptChannel
pruning      which rows the remaining checkpoints still need
"""

try:
    import langgraph.checkpoint.base  # noqa: F401
except ImportError as error:
    raise ImportError(
        "lsm.contrib.langgraph needs LangGraph: pip install 'snaplsm[langgraph]'"
    ) from error

from lsm.contrib.langgraph.saver import LsmSaver

__all__ = ["LsmSaver"]
