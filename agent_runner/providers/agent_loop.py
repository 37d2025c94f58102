"""Berth's own agent loop: call the model, run the tools it asks for, and repeat until it answers."""

from collections.abc import Callable

from agent_runner.host_line import HostLine
from agent_runner.protocol.model import Completed, Failed, Preamble, Restart, Said, TextDelta, ToolResult
from agent_runner.protocol.signals import Live, Ring
from agent_runner.providers import compaction
from agent_runner.providers.model_client import ModelClient
from agent_runner.tools.toolbox import Toolbox
from agent_runner.turn import Answer, NoAnswer, Turn

MAX_COMPACTIONS = 4  # for one step


class AgentLoop:
    def __init__(self, host: HostLine, toolbox: Toolbox, prompt: Callable[[], str]) -> None:
        self._host = host
        self._toolbox = toolbox
        self._prompt = prompt
        self._model = ModelClient(host.link)

    async def answer(self, turn: Turn, *, resumed: bool) -> Answer | NoAnswer:
        if resumed:
            await self._run_tools(turn, first_may_have_run=True)
            turn.take_arrivals()
        while (steps := turn.steps()) < self._host.settings.max_steps:
            await self._toolbox.prepare(turn.latest)
            outcome = await self._call_model(turn)
            if isinstance(outcome, Failed):
                return NoAnswer(outcome.reason, forget_turn=outcome.cause != "unavailable")
            if not outcome.said.calls:
                return Answer(outcome.said, outcome.cut_off)
            self._record(turn, outcome.said)
            await self._run_tools(turn, first_may_have_run=False)
            turn.take_arrivals()
        return NoAnswer(
            f"I stopped after {steps} steps without reaching an answer. Tell me if I should go on."
        )

    async def _run_tools(self, turn: Turn, *, first_may_have_run: bool) -> None:
        """Run calls one at a time, so that after a crash only the first without a result is in doubt."""
        for index, call in enumerate(turn.open_calls()):
            self._host.tell(Live(turn.latest.id, "tool", call.name))
            again = first_may_have_run and index == 0
            self._record(turn, await self._toolbox.run(call, turn.latest, may_have_run=again))

    async def _call_model(self, turn: Turn) -> Completed | Failed:
        """Call the model, making room first if the conversation has grown crowded, or turns out not to fit."""

        def show(event: TextDelta | Restart) -> None:
            if isinstance(event, TextDelta):
                self._host.tell(Live(turn.latest.id, "text", event.text))
            else:
                self._host.tell(Live(turn.latest.id, "reset"))

        preamble, is_put_off = self._preamble(), False
        for _ in range(MAX_COMPACTIONS):
            has_room_to_make = compaction.can_make_room(turn)
            outcome = await self._model.call(
                preamble, turn.transcript, show, may_compact=has_room_to_make and not is_put_off
            )
            if (
                isinstance(outcome, Completed)
                or outcome.cause not in ("crowded", "overflow")
                or not has_room_to_make
            ):
                return outcome
            if failure := await compaction.make_room(turn, self._model, preamble):
                if outcome.cause == "overflow":
                    return failure
                is_put_off = True  # it still fits, so the turn need not fail
        return await self._model.call(preamble, turn.transcript, show, may_compact=False)

    async def compact(self, turn: Turn) -> str:
        before = turn.transcript.size()
        if turn.transcript.turn_start < 2:
            return "There is nothing to compact."
        if failure := await compaction.summarise(
            turn, self._model, self._preamble(), share=1, is_needed=False
        ):
            return f"Nothing was changed. {failure.reason}"
        return f"Compacted, from {before:,} characters to {turn.transcript.size():,}."

    def _preamble(self) -> Preamble:
        return Preamble(self._prompt(), self._toolbox.specs())

    def _record(self, turn: Turn, entry: Said | ToolResult) -> None:
        turn.record(entry)
        self._host.tell(Ring())  # for the event log
