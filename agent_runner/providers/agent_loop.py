"""Berth's own agent loop: call the model, run the tools it asks for, and repeat until it answers."""

from collections.abc import Callable

from agent_runner.host_line import HostLine
from agent_runner.protocol.model import Completed, Failed, Preamble, Restart, TextDelta
from agent_runner.protocol.signals import Live
from agent_runner.providers.model_client import ModelClient
from agent_runner.tools.toolbox import Toolbox
from agent_runner.turn import Answer, NoAnswer, Turn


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
            outcome = await self._call_model(turn)
            if isinstance(outcome, Failed):
                return NoAnswer(outcome.reason, forget_turn=outcome.cause != "unavailable")
            if not outcome.said.calls:
                return Answer(outcome.said, outcome.cut_off)
            turn.record(outcome.said)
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
            turn.record(await self._toolbox.run(call, turn.latest, may_have_run=again))

    async def _call_model(self, turn: Turn) -> Completed | Failed:
        """Call the model, leaving out older turns for as long as the conversation does not fit.

        They are forgotten only once that has helped, so one oversized message cannot wipe a conversation.
        """

        def show(event: TextDelta | Restart) -> None:
            if isinstance(event, TextDelta):
                self._host.tell(Live(turn.latest.id, "text", event.text))
            else:
                self._host.tell(Live(turn.latest.id, "reset"))

        preamble = Preamble(self._prompt(), self._toolbox.specs())
        transcript, start = turn.transcript, 0
        while True:
            outcome = await self._model.call(preamble, transcript, start, show)
            if isinstance(outcome, Completed):
                if start:
                    turn.forget_before(start)
                return outcome
            if outcome.cause != "overflow" or start == transcript.turn_start:
                return outcome
            start = transcript.halfway(start)
