"""MessagePack values, through msgspec. It is optional and slow to import, so it loads on demand."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NoReturn


class MessagePack:
    """Without msgspec only `dumps` and `loads` fail, so keys can still be read and deleted."""

    def __init__(self) -> None:
        self._functions: tuple[Callable[[Any], bytes], Callable[[bytes], Any]] | None = None
        self._failure: str | None = None

    def preload(self) -> None:
        """Import msgspec if it can be, unless that has been tried."""
        if self._failure is None:
            self._load()

    def require(self) -> None:
        self._load()
        if self._functions is None:
            self._refuse(None)

    @property
    def dumps(self) -> Callable[[Any], bytes]:
        self.preload()
        return self._refuse if self._functions is None else self._functions[0]

    @property
    def loads(self) -> Callable[[bytes], Any]:
        self.preload()
        return self._refuse if self._functions is None else self._functions[1]

    def _load(self) -> None:
        if self._functions is None:
            try:
                from msgspec.msgpack import Decoder, Encoder
            except (ImportError, OSError) as error:  # the second after a setuid
                self._failure = str(error)
            else:
                self._functions = Encoder().encode, Decoder().decode

    def _refuse(self, _: object) -> NoReturn:
        raise ImportError(
            f"msgpack values need msgspec: pip install 'snaplsm[msgpack]' ({self._failure})",
            name="msgspec",
        )
