"""One prompt's turn: the session's stream, retold to an editor."""

import asyncio
from dataclasses import dataclass, field

import acp
from acp import schema

from host.cli.chat.seat import Seat
from host.cli.client import Client
from host.cli.output import Json
from host.errors import BerthError

PASSED_ON = ("tool_call", "tool_call_update", "plan")


@dataclass
class Turn:
    editor: acp.Client
    client: Client
    seat: Seat
    draft: str = ""  # what the editor has been shown of the message that is being written
    has_spoken: bool = False
    question: Json = None
    asked: set[str] = field(default_factory=set)

    async def run(self, sent: Json) -> schema.PromptResponse:
        while (settled := await self._follow(sent["id"]))["state"] == "asking" and self.question:
            question, self.question = self.question, None
            options = {each["reply"]: each["label"] for each in question["buttons"] if each["reply"]}
            if (reply := await self._choose(f"question-{question['n']}", question["text"], options)) is None:
                break
            sent = await asyncio.to_thread(self.seat.send, reply, needs_lock=False)
        if settled["detail"] and settled["state"] != "delayed":  # that one has a notice of its own
            await self.say(settled["detail"])
        return schema.PromptResponse(stop_reason="cancelled" if settled["state"] == "stopped" else "end_turn")

    async def say(self, text: str) -> None:
        """A whole message, of which the draft may have shown the start."""
        shown = self.draft.strip()
        if shown and text.startswith(shown):
            await self._write(text[len(shown) :])
        else:
            self.draft = ""
            await self._write(text)
        self.draft = ""

    async def tell(self, update: Json) -> None:
        checked = schema.SessionNotification.model_validate(
            {"sessionId": self.seat.session, "update": update}
        )
        await self.editor.session_update(self.seat.session, checked.update)

    async def _follow(self, message_id: str) -> Json:
        events = self.seat.follow(until=message_id)
        while event := await asyncio.to_thread(lambda: next(events, None)):
            match event:
                case "settled", settled:
                    return settled
                case "update", {"update": update} if update["sessionUpdate"] in PASSED_ON:
                    await self.tell(update)
                case "live", live:
                    await self._note(live)
                case "message", {"direction": "out"} as message if message["kind"] in ("message", "notice"):
                    files = "".join(f"\n\n[file] {each['name']}" for each in message["attachments"])
                    await self.say(message["text"] + files)
                    self.question = message if message["buttons"] else self.question
        return {"state": "stopped", "detail": None}

    async def _note(self, live: Json) -> None:
        if live["event"] == "text":
            await self._write(live["text"])
        elif live["event"] == "progress":
            await self.tell({"sessionUpdate": "agent_thought_chunk", "content": _text(f"{live['text']}\n")})
            await self._offer_approvals()
        else:
            self.draft = ""

    async def _write(self, text: str) -> None:
        if text:
            gap = "\n\n" if self.has_spoken and not self.draft else ""
            self.draft, self.has_spoken = self.draft + text, True
            await self.tell({"sessionUpdate": "agent_message_chunk", "content": _text(gap + text)})

    async def _offer_approvals(self) -> None:
        """Those for which this conversation waits, if the editor's user may decide them."""
        try:
            for each in await asyncio.to_thread(self.client.get, "approvals"):
                if each["chat"] == f"local:{self.seat.chat}" and each["id"] not in self.asked:
                    self.asked.add(each["id"])
                    options = {**{name: f"Allow: {name}" for name in each["options"]}, "deny": "Deny"}
                    if choice := await self._choose(
                        each["id"], f"{each['title']}\n\n{each['details']}", options
                    ):
                        body = (
                            {"decision": "deny"}
                            if choice == "deny"
                            else {"decision": "approve", "choice": choice}
                        )
                        await asyncio.to_thread(
                            self.client.post, "approvals", each["id"], "decision", body=body
                        )
        except BerthError as error:
            await self.tell({"sessionUpdate": "agent_thought_chunk", "content": _text(f"{error}\n")})

    async def _choose(self, key: str, text: str, options: dict[str, str]) -> str | None:
        call = schema.ToolCallUpdate(
            tool_call_id=key, title=text.partition("\n")[0], content=[acp.tool_content(acp.text_block(text))]
        )
        offered = [
            schema.PermissionOption(
                option_id=name, name=label, kind="reject_once" if name == "deny" else "allow_once"
            )
            for name, label in options.items()
        ]
        outcome = (await self.editor.request_permission(self.seat.session, call, offered)).outcome
        return (
            outcome.option_id
            if isinstance(outcome, schema.AllowedOutcome) and outcome.option_id in options
            else None
        )


def _text(text: str) -> Json:
    return {"type": "text", "text": text}
