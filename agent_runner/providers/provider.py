from typing import Protocol

from agent_runner.turn import Answer, NoAnswer, Turn


class Provider(Protocol):
    async def answer(self, turn: Turn, *, resumed: bool) -> Answer | NoAnswer:
        """Work on the turn until it has an outcome, recording each step in it.

        `resumed` means that a crash cut the turn short. On cancellation, stop all work at once.
        """

    async def compact(self, turn: Turn) -> str:
        """Shorten the conversation now, and say how that went."""
