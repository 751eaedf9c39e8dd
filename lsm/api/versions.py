"""What `history` returns. Its annotations are not postponed, or `typing` would compile them."""

from typing import TYPE_CHECKING, Generic, Literal, NamedTuple, TypeVar

if TYPE_CHECKING:
    import typing_extensions

    Value = typing_extensions.TypeVar("Value", default=bytes)
else:
    Value = TypeVar("Value")


class Version(NamedTuple, Generic[Value]):
    """One stored version of a key, as `history` returns it."""

    seq: int
    kind: Literal["put", "delete", "append"]
    value: Value | None
