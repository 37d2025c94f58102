"""The arguments of the memory tools."""

from dataclasses import dataclass
from typing import Annotated

RecordId = Annotated[str, "A record's id."]
RecalledId = Annotated[str, "A record's id. Recall the record first."]
SpaceName = Annotated[str | None, "A space that is shared with you."]
Attached = Annotated[
    tuple[str, ...], "Names of files in the message that you are answering, to keep with it."
]


@dataclass(frozen=True)
class Remember:
    text: Annotated[str | None, "The fact, complete in itself."] = None
    fields: Annotated[dict[str, str] | None, "Named values, such as name and email."] = None
    table: Annotated[str | None, "Such as contacts or projects. Default: notes."] = None
    facets: Annotated[tuple[str, ...], "Labels."] = ()
    pinned: Annotated[bool, "Show it to you in every later conversation."] = False
    files: Attached = ()
    space: SpaceName = None


@dataclass(frozen=True)
class Recall:
    query: Annotated[str, "Words to look for."] = ""
    id: Annotated[str | None, "One record in full, with what links to it."] = None
    table: str | None = None
    where: Annotated[dict[str, str] | None, "Fields that must have these values."] = None
    facet: str | None = None
    linked_to: Annotated[str | None, "A record's id."] = None
    as_of: Annotated[str | None, "A past time, in ISO 8601."] = None
    file: Annotated[str | None, "With `id`: the name of a file of that record, to be sent to you."] = None
    limit: int = 10
    space: SpaceName = None


@dataclass(frozen=True)
class Update:
    id: RecalledId
    fields: Annotated[dict[str, str] | None, "An empty value removes the field."] = None
    table: str | None = None
    facets: Annotated[dict[str, bool] | None, "True adds a label, and false removes it."] = None
    pinned: bool | None = None
    files: Attached = ()
    merge_into: Annotated[str | None, "In place of any change: the record of which this is a duplicate."] = (
        None
    )


@dataclass(frozen=True)
class LinkRecords:
    id: RecordId
    type: Annotated[str, "Such as `works at`."]
    target: RecordId
    position: Annotated[float | None, "Its place among the links of this type."] = None
    remove: bool = False


@dataclass(frozen=True)
class Forget:
    id: RecalledId
