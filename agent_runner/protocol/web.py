"""The calls `web_fetch` and `web_search`."""

from dataclasses import dataclass, replace
from typing import Annotated

from agent_runner.protocol.codec import decode, encode

MAX_PAGE_BYTES = 4 * 1024 * 1024  # as text in JSON it can triple, and must still fit in a line of the link
MAX_RESULTS = 20


@dataclass(frozen=True)
class WebFetch:
    url: str


@dataclass(frozen=True)
class WebSearch:
    query: str
    count: Annotated[int, f"At most {MAX_RESULTS}."] = 8


@dataclass(frozen=True)
class Page:
    url: str  # after redirects
    status: int
    content_type: str
    is_cut: bool
    text: str

    def packed(self) -> str:
        """The text stays outside the JSON, since the reply around it is JSON too."""
        return f"{encode(replace(self, text=''))}\n{self.text}"

    @classmethod
    def unpacked(cls, reply: str) -> "Page":
        head, _, text = reply.partition("\n")
        return replace(decode(cls, head), text=text)
