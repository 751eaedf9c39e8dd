"""The `lsm` logger. A handler may take locks or use the store, so none runs under our locks.

`logging` is slow to load, and a program that has not imported it has no handler to tell.
"""

from __future__ import annotations

import sys
from functools import partial
from typing import TYPE_CHECKING

from lsm.base.locks import when_unlocked

if TYPE_CHECKING:
    from logging import Logger

_WARNING, _ERROR = 30, 40

_logger: Logger | None = None


def _find_logger() -> Logger | None:
    global _logger
    logging = sys.modules.get("logging")
    # Another thread may be in the midst of importing it, and this class comes late in the module.
    if _logger is None and logging is not None and hasattr(logging, "NullHandler"):
        logger = logging.getLogger("lsm")
        logger.addHandler(logging.NullHandler())  # or logging itself would print our warnings
        _logger = logger
    return _logger


def _log(level: int, path: str, message: str, cause: BaseException | None) -> None:
    if logger := _find_logger():
        logger.log(level, "%s: %s", path, message, exc_info=cause)


def warn(path: str, message: str) -> None:
    when_unlocked(partial(_log, _WARNING, path, message, None))


def report_error(path: str, message: str, cause: BaseException | None = None) -> None:
    when_unlocked(partial(_log, _ERROR, path, message, cause))


_find_logger()
