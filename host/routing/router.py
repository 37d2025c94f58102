"""Deciding which sessions get a message."""

from typing import Literal

from agent_runner.protocol.messages import InContent
from host.channels.local import OWNER
from host.delivery.outbox import Outbox, Place
from host.history.chat_log import Logged
from host.routing.chats import Chats, Wiring
from host.routing.commands import Commands, parse_command
from host.sessions.dispatches import Dispatches
from host.sessions.registry import Session, Sessions

Outcome = Literal["dispatched", "command", "held", "unwired"]

UNWIRED = "No agent is connected to this chat."


class Router:
    def __init__(
        self, chats: Chats, sessions: Sessions, dispatches: Dispatches, commands: Commands, outbox: Outbox
    ) -> None:
        self._chats = chats
        self._sessions = sessions
        self._dispatches = dispatches
        self._commands = commands
        self._outbox = outbox

    def route(self, logged: Logged) -> Outcome:
        """Call it inside the transaction that stores the message."""
        message = logged.message
        if message.sender_id != OWNER:
            return "held"
        place = Place(message.chat_id, message.thread_id, logged.n)
        sessions = [
            self._session(wiring, message.thread_id) for wiring in self._chats.wirings(message.chat_id)
        ]
        if not sessions:
            self._outbox.tell(f"unwired:{logged.n}", place, UNWIRED)
            return "unwired"
        if not message.attachments and (command := parse_command(message.text)):
            self._commands.run(command, place, sessions)
            return "command"
        names = tuple(attachment.name for attachment in message.attachments)
        content = InContent(message.text, message.sender_name, message.sender_id, names)
        for session in sessions:
            self._dispatches.add(session.id, f"m{logged.n}", "chat", content, place, message.attachments)
        return "dispatched"

    def _session(self, wiring: Wiring, thread_id: str | None) -> Session:
        chat = None if wiring.session_mode == "agent-shared" else wiring.chat_id
        thread = thread_id if wiring.session_mode == "per-thread" else None
        return self._sessions.find_or_create(wiring.agent_id, chat, thread)
