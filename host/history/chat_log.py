"""Chat history: every message in and out, numbered in the order in which its chat saw it."""

from dataclasses import dataclass
from typing import Any, Literal

from agent_runner.protocol.codec import encode
from host.clock import Clock
from host.history.feed import Feed
from host.storage.database import Database
from host.storage.files import Attachment, decode_attachments

MessageKind = Literal["message", "notice", "edit", "reaction"]

MAX_PAGE_BYTES = 8 * 1024 * 1024
COLUMNS = """n, direction, platform_message_id, timestamp,
             messaging_group_id, thread_id, sender_id, sender_name, text, kind, refers_to, attachments"""


@dataclass(frozen=True)
class Message:
    """What someone says, and where. `refers_to` is the `n` that it answers, edits or reacts to."""

    chat_id: str
    thread_id: str | None
    sender_id: str
    sender_name: str
    text: str
    kind: MessageKind = "message"
    refers_to: int | None = None
    attachments: tuple[Attachment, ...] = ()

    @classmethod
    def from_columns(cls, *columns: Any) -> "Message":
        fields = (*columns[:-1], decode_attachments(columns[-1]))
        return cls(*fields)

    def columns(self) -> tuple[str | int | None, ...]:
        where = (self.chat_id, self.thread_id, self.sender_id, self.sender_name)
        return (*where, self.text, self.kind, self.refers_to, encode(self.attachments))


@dataclass(frozen=True)
class Logged:
    n: int
    direction: Literal["in", "out"]
    platform_message_id: str
    timestamp: str
    message: Message


class ChatLog:
    def __init__(self, database: Database, feed: Feed, clock: Clock) -> None:
        self._database = database
        self._feed = feed
        self._clock = clock

    def add(self, direction: Literal["in", "out"], platform_message_id: str, message: Message) -> Logged:
        now = self._clock.timestamp()
        n = self._database.value(
            f"""INSERT INTO chat_messages ({COLUMNS})
                VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?) RETURNING n""",
            *(direction, platform_message_id, now, *message.columns()),
        )
        self._database.after_commit(lambda: self._feed.changed(message.chat_id))
        return Logged(n, direction, platform_message_id, now, message)

    def find(self, n: int) -> Logged | None:
        return self._database.one(_logged, f"SELECT {COLUMNS} FROM chat_messages WHERE n = ?", n)

    def page(self, chat_id: str, after: int, limit: int) -> list[Logged]:
        """Up to `limit` messages, oldest first; fewer if they are large."""
        rows = "FROM chat_messages WHERE messaging_group_id = ? AND n > ? ORDER BY n LIMIT ?"
        sizes = self._database.all(int, f"SELECT octet_length(text) {rows}", chat_id, after, limit)
        while len(sizes) > 1 and sum(sizes) > MAX_PAGE_BYTES:
            sizes.pop()
        if not sizes:
            return []
        return self._database.all(_logged, f"SELECT {COLUMNS} {rows}", chat_id, after, len(sizes))

    def before_last(self, chat_id: str, count: int) -> int:
        """The `n` after which the chat's last `count` messages come."""
        sql = "SELECT n FROM chat_messages WHERE messaging_group_id = ? ORDER BY n DESC LIMIT 1 OFFSET ?"
        return self._database.value(sql, chat_id, count) or 0

    def last_n(self, chat_id: str) -> int:
        return (
            self._database.value("SELECT max(n) FROM chat_messages WHERE messaging_group_id = ?", chat_id)
            or 0
        )


def _logged(
    n: int, direction: Literal["in", "out"], platform_id: str, timestamp: str, *message: Any
) -> Logged:
    return Logged(n, direction, platform_id, timestamp, Message.from_columns(*message))
