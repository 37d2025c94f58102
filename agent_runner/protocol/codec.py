"""JSON to dataclasses and back, strictly.

Pydantic would do this, but it would double the runner's memory and start-up time, and would have to be
installed in every sandbox image. Both sides use this module, so they cannot disagree about a shape.

A shape is a dataclass whose fields are `str`, `int`, `float`, `bool`, a `Literal`, `tuple[X, ...]`,
`dict[str, X]`, `X | None` or another shape. Shapes in a union are told apart by the default of their `type` field.
"""

import dataclasses
import json
import types
import typing
from collections.abc import Callable
from functools import cache
from typing import Any, Literal, TypeVar

T = TypeVar("T")
Reader = Callable[[object], Any]

LARGEST_NUMBER = 2**63 - 1  # what SQLite can store
ENCODER = json.JSONEncoder(default=vars, ensure_ascii=False, separators=(",", ":"))


class ShapeError(ValueError):
    """The JSON is malformed, or is not what was expected. The message names the field."""


def encode(value: object) -> str:
    """Return a shape as one line of JSON."""
    return ENCODER.encode(value)


def decode(shape: type[T], data: str | bytes) -> T:
    """Parse `data` as one `shape`, or raise ShapeError."""
    return typing.cast(T, decode_any(shape, data))


def decode_any(shapes: object, data: str | bytes) -> Any:
    """Parse `data` as a member of the union `shapes`, or raise ShapeError."""
    return _reader(shapes)(_parse(data))


def decode_object(data: str) -> dict[str, Any]:
    """Parse `data` as an object whose shape is for someone else to check, or raise ShapeError."""
    if not isinstance(parsed := _parse(data), dict):
        raise ShapeError("must be an object")
    return parsed


def _parse(data: str | bytes) -> object:
    try:
        return json.loads(data)
    except (ValueError, RecursionError) as error:
        raise ShapeError(f"not valid JSON: {error}") from None


def storable(text: str) -> str:
    """Replace lone surrogates, which JSON can spell but UTF-8 cannot."""
    return text if text.isascii() else text.encode(errors="replace").decode()


@cache
def _reader(hint: Any) -> Reader:
    origin, arguments = typing.get_origin(hint), typing.get_args(hint)
    if origin is Literal:
        return _choice_reader(arguments)
    if origin is tuple:
        return _list_reader(_reader(arguments[0]))
    if origin is dict:
        return _map_reader(_reader(arguments[1]))
    if origin in (types.UnionType, typing.Union):
        return _union_reader(arguments)
    if dataclasses.is_dataclass(hint):
        return _dataclass_reader(hint)
    readers: dict[object, Reader] = {str: _read_text, bool: _read_flag, int: _read_whole, float: _read_number}
    return readers[hint]


def _read_text(value: object) -> str:
    if not isinstance(value, str):
        raise ShapeError("must be a string")
    return storable(value)


def _read_flag(value: object) -> bool:
    if not isinstance(value, bool):
        raise ShapeError("must be true or false")
    return value


def _read_whole(value: object) -> int:
    if type(value) is not int or abs(value) > LARGEST_NUMBER:
        raise ShapeError("must be a whole number")
    return value


def _read_number(value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) <= LARGEST_NUMBER:
        raise ShapeError("must be a number")
    return float(value)


def _choice_reader(choices: tuple[object, ...]) -> Reader:
    def read(value: object) -> object:
        if value not in choices:
            raise ShapeError(f"must be one of {', '.join(map(str, choices))}")
        return value

    return read


def _list_reader(read_item: Reader) -> Reader:
    def read(value: object) -> tuple[object, ...]:
        if not isinstance(value, list):
            raise ShapeError("must be a list")
        return tuple(map(read_item, value))

    return read


def _map_reader(read_item: Reader) -> Reader:
    def read(value: object) -> dict[str, object]:
        if not isinstance(value, dict):
            raise ShapeError("must be an object")
        return {storable(key): read_item(item) for key, item in value.items()}

    return read


def _union_reader(members: tuple[Any, ...]) -> Reader:
    if types.NoneType in members:
        (present,) = (member for member in members if member is not types.NoneType)
        read_present = _reader(present)
        return lambda value: None if value is None else read_present(value)

    by_type = {member.type: _reader(member) for member in members}

    def read(value: object) -> object:
        tag = value.get("type") if isinstance(value, dict) else None
        if not isinstance(tag, str) or tag not in by_type:
            raise ShapeError(f"type: must be one of {', '.join(by_type)}")
        return by_type[tag](value)

    return read


def _dataclass_reader(shape: Any) -> Reader:
    fields = dataclasses.fields(shape)
    readers = {name: _reader(hint) for name, hint in typing.get_type_hints(shape).items()}
    required = [field.name for field in fields if field.default is dataclasses.MISSING]

    def read(value: object) -> object:
        if not isinstance(value, dict):
            raise ShapeError("must be an object")
        values = {}
        for name, item in value.items():
            if name not in readers:
                raise ShapeError(f"{name[:40]!r} is not a known field (known: {', '.join(readers)})")
            try:
                values[name] = readers[name](item)
            except ShapeError as error:
                raise ShapeError(f"{name}: {error}") from None
        for name in required:
            if name not in values:
                raise ShapeError(f"{name}: is required")
        return shape(**values)

    return read
