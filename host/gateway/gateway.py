"""A model call from start to end."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from agent_runner.protocol.model import Completed, Failed
from host.clock import Clock
from host.errors import BerthError
from host.gateway import offline
from host.gateway.conversation import Conversation, Emit
from host.gateway.settings import OFFLINE, ModelSettings
from host.gateway.usage import ModelCall, Spent, UsageLog
from host.problems import Problems
from host.secrets import Secrets


@dataclass(frozen=True)
class Caller:
    """Whose call it is. A model of None is the one in the settings."""

    session_id: str
    agent_group_id: str
    model: str | None = None
    fallback_model: str | None = None


class Gateway:
    def __init__(
        self,
        settings: Callable[[], ModelSettings],
        secrets: Secrets,
        environment: Mapping[str, str],
        usage: UsageLog,
        problems: Problems,
        clock: Clock,
    ) -> None:
        self._settings = settings
        self._usage = usage

    async def call(self, caller: Caller, conversation: Conversation, emit: Emit) -> Completed | Failed:
        if (caller.model or self._settings().model) != OFFLINE:
            return Failed("unavailable", "Only the offline model is supported.")
        spent = Spent(price=0)
        self._usage.record(
            ModelCall(caller.session_id, caller.agent_group_id, OFFLINE, spent, 0, "completed")
        )
        return Completed(offline.respond(conversation.entries))

    async def warm_up(self, model: str) -> None:
        """The offline model needs nothing loaded."""

    async def probe(self, model: str) -> str:
        if model != OFFLINE:
            raise BerthError("Only the offline model is supported.")
        return offline.ABOUT

    async def close(self) -> None:
        """The offline model holds nothing open."""
