"""Lets a transaction that keeps losing go first: all other writers wait for it, for a while.

The tip names the favoured task to this handle's other tasks, and the board names the handle to the
other handles.
"""

from __future__ import annotations

from functools import partial

from lsm.base.locks import holds_a_lock
from lsm.base.process import Bracket
from lsm.base.threads import monotonic, pause
from lsm.base.waiting import before_wait, before_wait_for_room, current_writer
from lsm.state.loaded import LoadedStore


def favouring(store: LoadedStore, seconds: float) -> Bracket:
    """Hold other tasks' commits back, but not for ever: this one may be waiting on them."""
    yield_to_favoured(store)
    tip, task = store.tip, current_writer()
    return Bracket(partial(tip.favour, task, monotonic() + seconds), partial(tip.end_favour, task))


def yield_to_favoured(store: LoadedStore) -> None:
    """The favoured may need a lock that the call which we interrupted holds. Then it loses out."""
    tip, board = store.tip, store.peers.board
    while tip.refusal is None:
        if (task := tip.favoured) not in (None, current_writer()):
            before_wait()
            if monotonic() >= tip.favoured_until or holds_a_lock():
                tip.end_favour(task)
        elif (token := board.favoured) not in (0, board.token):
            before_wait_for_room(tip)
            occupant = store.directory.seats().occupant(token)
            if occupant is None or monotonic() >= occupant.favoured_until or holds_a_lock():
                board.end_favour(token)
        else:
            return
        pause(0.0002)
