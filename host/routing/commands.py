"""Chat commands that act on sessions. They are parsed here and nowhere else, and gated by the sender's rank."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from host.access.people import People, Rank
from host.audit import Audit
from host.channels.local import is_personal
from host.chats.wirings import Wiring
from host.delivery.outbox import Outbox, Place
from host.errors import BerthError
from host.history.chat_log import Logged
from host.routing.engagement import Listener
from host.sessions.registry import Session
from host.storage.database import Database

MAX_COMMAND_CHARACTERS = 2000


@dataclass(frozen=True)
class Call:
    name: str
    user_id: str
    place: Place
    listeners: Sequence[Listener]  # the agents that it is meant for
    sent_at: float | None = None


@dataclass(frozen=True)
class Command:
    purpose: str
    needs: Rank  # with each agent that it acts on
    run: Callable[[Call, list[Session]], str | None]  # returns the reply, unless an agent will give it
    in_own_chat: Rank | None = (
        None  # what suffices in the sender's own direct chat, where nobody else is affected
    )
    aliases: tuple[str, ...] = ()


def split_command(text: str) -> tuple[str, str] | None:
    """A command's name and what follows it. `!` serves where a platform keeps `/` for itself, as Slack does."""
    found = (
        re.fullmatch(r"[/!]([A-Za-z]+)(?:\s+(.*))?", text.strip(), re.DOTALL)
        if len(text) <= MAX_COMMAND_CHARACTERS
        else None
    )
    return (found[1].lower(), found[2] or "") if found else None


@dataclass(frozen=True)
class Commands:
    database: Database
    people: People
    outbox: Outbox
    audit: Audit
    known: dict[str, Command] = field(default_factory=dict)

    def register(self, **commands: Command) -> None:
        self.known.update(commands)

    def parse(self, logged: Logged, listeners: Sequence[Listener], sent_at: float | None) -> Call | None:
        """Only an agent's name may follow, so "/etc/hosts is empty" and "/stop the war" go to the agent."""
        message = logged.message
        if message.attachments or (parts := split_command(message.text)) is None:
            return None
        word, agent = parts[0], parts[1].removeprefix("@").lower()
        name = next((name for name, each in self.known.items() if word == name or word in each.aliases), None)
        meant = [each for each in listeners if agent in ("", each.wiring.agent.lower())]
        place = Place(message.chat_id, message.thread_id, logged.n)
        return Call(name, message.sender_id, place, meant, sent_at) if name and meant else None

    def run(self, call: Call, session_of: Callable[[Wiring], Session]) -> None:
        command = self.known[call.name]
        permitted = [each for each in call.listeners if each.rank >= self._needs(command, call, each.wiring)]
        agents = [each.wiring.agent for each in permitted]
        try:
            if not permitted:
                whom = command.needs.describe(call.listeners[0].wiring.agent)
                self.people.forbid(
                    call.user_id,
                    f"/{call.name} in {call.place.chat_id}",
                    f"Only {whom} may use /{call.name}.",
                )
            with self.database.transaction():
                reply = command.run(call, [session_of(each.wiring) for each in permitted])
                if command.needs > Rank.MEMBER:
                    subject = {"command": call.name, "chat": call.place.chat_id, "agents": agents}
                    self.audit.record("command.run", call.user_id, "success", subject)
        except BerthError as refusal:
            reply = str(refusal)
        if reply:
            self.outbox.tell(f"command:{call.place.n}", call.place, reply, "message")

    def help(self, call: Call, sessions: list[Session]) -> str:
        def is_offered(command: Command) -> bool:
            return any(each.rank >= self._needs(command, call, each.wiring) for each in call.listeners)

        lines = [
            f"- `/{name}`: {command.purpose}" for name, command in self.known.items() if is_offered(command)
        ]
        if self.people.best_rank(call.user_id) >= Rank.AGENT_ADMIN:
            lines.append("- `/approvals`, `/approve ID`, `/deny ID [reason]`: see and decide requests")
        return "\n".join(lines)

    def _needs(self, command: Command, call: Call, wiring: Wiring) -> Rank:
        if command.in_own_chat is None or wiring.session_mode == "agent-shared":
            return command.needs
        is_own = is_personal(call.place.chat_id, call.user_id) or any(
            user.direct_chat == call.place.chat_id for user in self.people.users(call.user_id)
        )
        return command.in_own_chat if is_own else command.needs
