"""The `lsm` logger. A handler may take locks or use the store, so none runs under our locks."""

from __future__ import annotations

import logging
from functools import partial

from lsm.base.locks import when_unlocked

_logger = logging.getLogger("lsm")
_logger.addHandler(logging.NullHandler())  # or logging itself would print our warnings


def warn(path: str, message: str) -> None:
    when_unlocked(partial(_logger.warning, "%s: %s", path, message))


def report_error(path: str, message: str, cause: BaseException | None = None) -> None:
    when_unlocked(partial(_logger.error, "%s: %s", path, message, exc_info=cause))
