"""The agent's side of the Agent Client Protocol. It is a client of the API like any other."""

import asyncio
import contextlib
import typing
from collections.abc import Iterator
from typing import Any

import acp
from acp import schema

from host import __version__
from host.cli.chat.seat import Seat
from host.cli.editor import prompts
from host.cli.editor.turn import Turn
from host.cli.output import Json
from host.cli.visit import Visit
from host.errors import BerthError, NotFound
from host.literals import short_id

REPLAYED_EVENTS = 2000
REFUSED = -32603


class EditorAgent:
    editor: acp.Client

    def __init__(self, visit: Visit, agent: str, seats: contextlib.ExitStack) -> None:
        self._visit = visit
        self._agent = agent
        self._stack = seats
        self._seats: dict[str, Seat] = {}

    def on_connect(self, conn: acp.Client) -> None:
        self.editor = conn

    async def initialize(self, **_: Any) -> schema.InitializeResponse:
        return schema.InitializeResponse(
            protocol_version=acp.PROTOCOL_VERSION,
            agent_info=schema.Implementation(
                name="berth", title=f"Berth: {self._agent}", version=__version__
            ),
            agent_capabilities=schema.AgentCapabilities(
                load_session=True,
                prompt_capabilities=schema.PromptCapabilities(image=True, embedded_context=True),
            ),
        )

    async def new_session(self, **_: Any) -> schema.NewSessionResponse:
        """The editor's folder and MCP servers are ignored: only an admin gives a sandbox such things."""
        body = {"agent": self._agent, "name": f"editor-{short_id()}"}
        with _as_request_errors():
            made = await asyncio.to_thread(self._visit.client.post, "conversations", body=body)
            await asyncio.to_thread(self._attach, made["session"], made["chat"], None, 0)
        return schema.NewSessionResponse(session_id=made["session"])

    async def load_session(self, session_id: str, **_: Any) -> schema.LoadSessionResponse:
        with _as_request_errors():
            found = await asyncio.to_thread(self._visit.client.get, "sessions", session_id)
            channel, _colon, chat = (found["chat"] or "").partition(":")
            local = chat if channel == "local" else None
            for update in await asyncio.to_thread(
                self._attach, session_id, local, found["thread"], REPLAYED_EVENTS
            ):
                await self._turn(session_id).tell(update)
        return schema.LoadSessionResponse()

    async def prompt(self, session_id: str, prompt: list[object], **_: Any) -> schema.PromptResponse:
        with _as_request_errors():
            turn, message = self._turn(session_id), prompts.read(prompt)
            if message.text.strip() == "/take":
                await asyncio.to_thread(turn.seat.beat, take=True)
                await turn.say("This editor holds the input lock now.")
                return schema.PromptResponse(stop_reason="end_turn")
            return await turn.run(await asyncio.to_thread(self._send, turn.seat, message))

    async def cancel(self, session_id: str, **_: Any) -> None:
        with _as_request_errors():
            await asyncio.to_thread(self._turn(session_id).seat.send, "/stop", needs_lock=False)

    def _turn(self, session_id: str) -> Turn:
        if session_id not in self._seats:
            raise NotFound(f"The session {session_id[:80]!r} is not open in this editor.")
        return Turn(self.editor, self._visit.client, self._seats[session_id])

    def _attach(self, session_id: str, chat: str | None, thread: str | None, last: int) -> list[Json]:
        """Return the `last` updates."""
        if session_id not in self._seats:
            self._seats[session_id] = self._stack.enter_context(
                Seat(self._visit, session_id, "editor", chat, thread)
            )
        seat, updates = self._seats[session_id], []
        seat.seq = seat.n = None
        for name, data in seat.follow(last):
            if name == "state":
                break
            if name == "update":
                updates.append(data["update"])
        return updates

    def _send(self, seat: Seat, message: prompts.Prompt) -> Json:
        stored = [
            self._visit.client.call("POST", "files", body=data, name=name) for name, data in message.files
        ]
        return seat.send(message.text, [{"id": each["id"], "name": each["name"]} for each in stored])


@contextlib.contextmanager
def _as_request_errors() -> Iterator[None]:
    try:
        yield
    except BerthError as error:
        raise acp.RequestError(REFUSED, str(error)) from None


def serve(visit: Visit, agent: str) -> None:
    with (
        asyncio.Runner() as runner,
        contextlib.ExitStack() as seats,
    ):  # seats end first, which frees the threads
        runner.run(acp.run_agent(typing.cast(acp.Agent, EditorAgent(visit, agent, seats))))
