"""The bench on which `app.py` assembles the host. Nothing else uses it, and no part is ever given it."""

import inspect
from typing import Any, TypeVar

Part = TypeVar("Part")


class Parts:
    """One part of each class. A constructor's argument that is annotated with such a class gets that part."""

    def __init__(self, given: dict[type, object]) -> None:
        self._made: dict[type, Any] = dict(given)

    def __getitem__(self, kind: type[Part]) -> Part:
        part: Part = self._made[kind]
        return part

    def make(self, kind: type[Part], **others: object) -> Part:
        """Build it from `others` and from the parts made before it. Nothing is built unasked, so the order shows."""
        parameters = inspect.signature(kind).parameters.values()
        known = {
            each.name: self._made[each.annotation] for each in parameters if each.annotation in self._made
        }
        self._made[kind] = kind(**known | others)
        return self[kind]
