"""Where a session may send. The collector asks here, and never trusts the copy in inbound.db."""

from dataclasses import dataclass

from host.channels.channel import split_chat_id
from host.sessions.dispatches import Dispatches
from host.sessions.registry import Session


@dataclass(frozen=True)
class Destination:
    """A row of `destinations` in inbound.db."""

    name: str
    display_name: str
    type: str
    channel_type: str
    platform_id: str
    agent_group_id: str | None = None


class Destinations:
    def __init__(self, dispatches: Dispatches) -> None:
        self._dispatches = dispatches

    def of(self, session: Session) -> list[Destination]:
        if session.chat_id is None:
            return []
        return [Destination(session.chat_id, session.chat_id, "channel", *split_chat_id(session.chat_id))]

    def allows(self, session: Session, chat_id: str, thread_id: str | None) -> bool:
        """A session may write in its own chat, and in any thread from which it was given a message."""
        if (chat_id, thread_id) == (session.chat_id, session.thread_id):
            return True
        return self._dispatches.came_from(session.id, chat_id, thread_id)
