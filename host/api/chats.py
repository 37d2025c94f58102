"""The local channel's side of the API."""

import re
from dataclasses import dataclass
from typing import Annotated

import pydantic
from aiohttp import web

from agent_runner.protocol.codec import LARGEST_NUMBER
from host.api.endpoint import Endpoint, Input, to_json
from host.channels.channel import Incoming, chat_id
from host.channels.local import LOCAL, OWNER_HANDLE
from host.clock import Clock
from host.errors import Invalid, NotFound
from host.history.chat_log import ChatLog, Logged
from host.history.feed import Feed
from host.routing.chats import Chats
from host.routing.intake import Accepted, Intake
from host.routing.local_chats import LocalChats
from host.routing.progress import State, Tracker
from host.storage.files import Attachment, FileStore

MAX_WAIT_SECONDS = 300
MAX_PAGE = 1000
KEEP_ALIVE_SECONDS = 15.0  # a write is the only way to learn that a follower has gone

NAME = re.compile(r"(?!\.)(?!.*\.\.)[\w.@:+=-]{1,128}")
NAME_RULE = "must be 1 to 128 letters, digits and _.@:+=-, with no leading dot and no '..'"


def _check_name(name: str) -> str:
    if not NAME.fullmatch(name):
        raise ValueError(NAME_RULE)
    return name


Name = Annotated[str, pydantic.AfterValidator(_check_name)]
Cursor = Annotated[int, pydantic.Field(ge=0, le=LARGEST_NUMBER)]


class FileReference(Input):
    id: str
    name: str


class NewMessage(Input):
    id: Name
    text: str
    sender: Name | None = None
    thread: Name | None = None
    attachments: tuple[FileReference, ...] = ()


class Wait(Input):
    wait: float = pydantic.Field(default=0, ge=0)

    @property
    def seconds(self) -> float:
        return min(self.wait, MAX_WAIT_SECONDS)


class PageQuery(Wait):
    after: Cursor = 0
    last: int | None = pydantic.Field(default=None, ge=1, le=MAX_PAGE)
    limit: int = pydantic.Field(default=MAX_PAGE, ge=1, le=MAX_PAGE)


class EventsQuery(Input):
    after: Cursor | None = None
    until: Name | None = None


class ChatSettings(Input):
    agent: str


@dataclass(frozen=True)
class ChatView:
    id: str
    agents: list[str]
    last_n: int


@dataclass(frozen=True)
class MessageView:
    n: int
    direction: str
    text: str
    id: str
    kind: str
    sender: str
    sender_name: str
    thread: str | None
    refers_to: int | None
    attachments: tuple[Attachment, ...]
    timestamp: str

    @classmethod
    def of(cls, logged: Logged) -> "MessageView":
        message = logged.message
        return cls(
            n=logged.n,
            direction=logged.direction,
            text=message.text,
            id=logged.platform_message_id,
            kind=message.kind,
            sender=message.sender_id,
            sender_name=message.sender_name,
            thread=message.thread_id,
            refers_to=message.refers_to,
            attachments=message.attachments,
            timestamp=logged.timestamp,
        )


@dataclass(frozen=True)
class Page:
    messages: list[MessageView]


@dataclass(frozen=True)
class Receipt:
    id: str
    n: int
    repeat: bool


@dataclass(frozen=True)
class ProgressView:
    id: str
    n: int
    state: State
    detail: str | None


@dataclass(frozen=True)
class ChatApi:
    chats: Chats
    local_chats: LocalChats
    intake: Intake
    tracker: Tracker
    chat_log: ChatLog
    feed: Feed
    files: FileStore
    clock: Clock

    def endpoints(self) -> list[Endpoint]:
        return [
            Endpoint("GET", "/v1/chats/{chat}", self.show),
            Endpoint("PUT", "/v1/chats/{chat}", self.connect),
            Endpoint("POST", "/v1/chats/{chat}/messages", self.post, 202),
            Endpoint("GET", "/v1/chats/{chat}/messages", self.page),
            Endpoint("GET", "/v1/chats/{chat}/messages/{message}", self.progress),
            Endpoint("GET", "/v1/chats/{chat}/events", self.events),
        ]

    async def show(self, chat: str) -> ChatView:
        key = _local(chat)
        return ChatView(
            chat, [wiring.agent_id for wiring in self.chats.wirings(key)], self.chat_log.last_n(key)
        )

    async def connect(self, chat: str, body: ChatSettings) -> ChatView:
        self.local_chats.connect(_local(chat), body.agent)
        return await self.show(chat)

    async def post(self, chat: str, body: NewMessage) -> Receipt:
        key, handle = _local(chat), body.sender or OWNER_HANDLE
        files = tuple(
            Attachment(file.id, file.name, self.files.path(file.id).stat().st_size)
            for file in body.attachments
        )
        incoming = Incoming(
            LOCAL, LOCAL, chat, body.id, f"{LOCAL}:{handle}", handle, body.text, body.thread, files
        )
        self.local_chats.ensure(key)
        accepted = await self.intake.accept(incoming)
        return Receipt(body.id, accepted.n, accepted.repeat)

    async def page(self, chat: str, query: PageQuery) -> Page:
        key, deadline = _local(chat), self.clock.monotonic() + query.seconds
        after = max(query.after, self.chat_log.before_last(key, query.last) if query.last else 0)
        with self.feed.follow(key) as follower:
            while not (page := self.chat_log.page(key, after, query.limit)):
                if not await follower.wait(self.clock, deadline):
                    break
        return Page([MessageView.of(logged) for logged in page])

    async def progress(self, chat: str, message: str, query: Wait) -> ProgressView:
        key, deadline = _local(chat), self.clock.monotonic() + query.seconds
        accepted = self._find(key, message)
        with self.feed.follow(key) as follower:
            while (progress := self.tracker.progress(key, accepted)).state == "working":
                if not await follower.wait(self.clock, deadline):
                    break
        return ProgressView(message, accepted.n, progress.state, progress.detail)

    async def events(self, chat: str, query: EventsQuery, request: web.Request) -> web.StreamResponse:
        """Server-sent events: each `message` after `after`, `live` output, and `settled` for `until`."""
        key = _local(chat)
        awaited = self._find(key, query.until) if query.until else None
        after = self.chat_log.last_n(key) if query.after is None else query.after
        response = web.StreamResponse(
            headers={"Content-Type": "text/event-stream", "Cache-Control": "no-store"}
        )
        with self.feed.follow(key, live=True) as follower:
            await response.prepare(request)
            while True:
                # All is read before anything is written, so `settled` cannot overtake the message it follows.
                events = [_event("live", live) for live in follower.take_live()]
                page = self.chat_log.page(key, after, MAX_PAGE)
                events += [_event("message", MessageView.of(logged)) for logged in page]
                progress = self.tracker.progress(key, awaited) if awaited and not page else None
                if awaited and progress and progress.state != "working":
                    settled = ProgressView(query.until or "", awaited.n, progress.state, progress.detail)
                    await response.write(b"".join(events) + _event("settled", settled))
                    return response
                await response.write(b"".join(events) or b":\n\n")
                if page:
                    after = page[-1].n
                elif follower.closed:
                    return response
                else:
                    await follower.wait(self.clock, self.clock.monotonic() + KEEP_ALIVE_SECONDS)

    def _find(self, key: str, message: str) -> Accepted:
        if (accepted := self.intake.find(key, LOCAL, message)) is None:
            raise NotFound(f"The chat {key} was never sent a message with the id {message[:128]!r}.")
        return accepted


def _local(chat: str) -> str:
    if not NAME.fullmatch(chat):
        raise Invalid(f"A chat's name {NAME_RULE}.")
    return chat_id(LOCAL, chat)


def _event(name: str, data: object) -> bytes:
    return f"event: {name}\ndata: {to_json(data)}\n\n".encode()
