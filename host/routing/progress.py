"""How far an accepted message has got."""

from dataclasses import dataclass
from typing import Literal

from host.delivery.outbox import Outbox
from host.routing.intake import Accepted
from host.sessions.dispatches import Dispatches
from host.sessions.registry import Sessions

State = Literal["working", "delayed", "held", "answered", "stopped", "failed"]


@dataclass(frozen=True)
class Progress:
    state: State
    detail: str | None = None


class Tracker:
    def __init__(self, sessions: Sessions, dispatches: Dispatches, outbox: Outbox) -> None:
        self._sessions = sessions
        self._dispatches = dispatches
        self._outbox = outbox

    def progress(self, chat_id: str, accepted: Accepted) -> Progress:
        """It is `working` until all that is to be said about it is in chat history."""
        if accepted.outcome == "held":
            return Progress("held", "The sender is not known, so no agent has seen the message.")
        if not self._outbox.is_drained(chat_id):
            return Progress("working")
        dispatches = [(key, each) for key, each in self._dispatches.of_message(accepted.n) if each.trigger]
        waiting = [self._sessions.get(key) for key, dispatch in dispatches if dispatch.status == "open"]
        if any(session.container_status != "failing" for session in waiting):
            return Progress("working")
        if waiting:
            return Progress("delayed", waiting[0].last_error)
        endings = {dispatch.status for _, dispatch in dispatches}
        if "failed" in endings or (not endings and accepted.outcome != "command"):
            return Progress("failed")
        return Progress("stopped" if "withdrawn" in endings else "answered")
