"""Chats (messaging groups), and their wirings to agents."""

import secrets
from dataclasses import dataclass
from typing import Literal

from host.channels.channel import split_chat_id
from host.clock import Clock
from host.storage.database import Database

SessionMode = Literal["shared", "per-thread", "agent-shared"]


@dataclass(frozen=True)
class Wiring:
    id: str
    chat_id: str
    agent_id: str
    session_mode: SessionMode


class Chats:
    """Call its writing methods inside a transaction."""

    def __init__(self, database: Database, clock: Clock) -> None:
        self._database = database
        self._clock = clock

    def exists(self, chat_id: str) -> bool:
        return self._database.value("SELECT 1 FROM messaging_groups WHERE id = ?", chat_id) is not None

    def create(self, chat_id: str) -> None:
        self._database.run(
            "INSERT INTO messaging_groups (id, channel_type, platform_id, created_at) VALUES (?, ?, ?, ?)",
            *(chat_id, *split_chat_id(chat_id), self._clock.timestamp()),
        )

    def wire(self, chat_id: str, agent_id: str) -> None:
        self._database.run(
            """INSERT INTO messaging_group_agents (id, messaging_group_id, agent_group_id, created_at)
               VALUES (?, ?, ?, ?)""",
            *(f"w-{secrets.token_hex(6)}", chat_id, agent_id, self._clock.timestamp()),
        )

    def wirings(self, chat_id: str) -> list[Wiring]:
        return self._database.all(
            Wiring,
            """SELECT id, messaging_group_id, agent_group_id, session_mode FROM messaging_group_agents
               WHERE messaging_group_id = ? ORDER BY priority DESC, created_at""",
            chat_id,
        )
