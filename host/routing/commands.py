"""Chat commands. They are parsed here and nowhere else, and all but /clear work without a sandbox."""

from collections.abc import Callable
from typing import Literal

from agent_runner.protocol.messages import InContent
from host.delivery.outbox import Outbox, Place
from host.sessions.dispatches import Dispatches
from host.sessions.registry import Session

Command = Literal["stop", "clear", "status", "help"]

COMMANDS: dict[Command, str] = {
    "stop": "interrupt the agent, and drop the messages that it has not answered",
    "clear": "start the conversation afresh; the agent's files stay",
    "status": "show the agent, its model and what it is doing",
    "help": "show this list",
}


def parse_command(text: str) -> Command | None:
    """A command is a whole message, so "/etc/hosts is empty" and "/stop the war" go to the agent."""
    word = text.strip().lower()
    return next((command for command in COMMANDS if word == f"/{command}"), None)


class Commands:
    def __init__(self, dispatches: Dispatches, outbox: Outbox, describe: Callable[[Session], str]) -> None:
        self._dispatches = dispatches
        self._outbox = outbox
        self._describe = describe

    def run(self, command: Command, place: Place, sessions: list[Session]) -> None:
        match command:
            case (
                "clear"
            ):  # the conversation is in the sandbox's mailbox, and this must keep its place in line
                for session in sessions:
                    self._dispatches.add(session.id, f"m{place.n}", "command", InContent("clear"), place)
                return
            case "stop":
                reply = self._stop(place, sessions)
            case "status":
                reply = "\n\n".join(map(self._describe, sessions))
            case "help":
                reply = "\n".join(f"- `/{name}`: {purpose}" for name, purpose in COMMANDS.items())
        self._outbox.tell(f"command:{place.n}", place, reply, "message")

    def _stop(self, place: Place, sessions: list[Session]) -> str:
        dropped = [dispatch for session in sessions for dispatch in self._dispatches.withdraw(session.id)]
        elsewhere = {(each.chat_id, each.thread_id): each.place for each in dropped}
        elsewhere.pop((place.chat_id, place.thread_id), None)
        for other in filter(None, elsewhere.values()):
            self._outbox.tell(f"stopped:{other.n}", other, "The agent was stopped before it answered this.")
        count = len({dispatch.id for dispatch in dropped})
        if count > 1:
            return f"Stopped. {count} messages will not be answered."
        return "Stopped." if count else "Nothing to stop."
