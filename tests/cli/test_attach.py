import asyncio
import sys

import acp
import pytest
from acp import schema

from tests.support.host import PATIENCE, tool, wait_for
from tests.support.model_server import Call, Gate, Reply


def test_a_terminal_catches_up_and_writes_only_with_the_lock(start_host):
    host = start_host()
    host.ask("earlier")
    session = host.session()["id"]
    host.ok("PUT", f"/v1/sessions/{session}/clients/other", {"kind": "console"})
    done = host.run("session", "attach", session, stdin="refused\n/take\nhello\n/help\n")
    assert ("console holds the input lock" in done.stderr, done.returncode) == (True, 1)
    assert [line.split(" ", 5)[-1] for line in done.stdout.splitlines()][:4] == [
        *("owner: earlier", "agent: echo: earlier", "owner: hello", "agent: echo: hello")
    ]
    assert "/stop" in done.stdout
    assert [each["id"] for each in host.ok("GET", f"/v1/sessions/{session}/clients")] == ["other"]


class Editor:
    def __init__(self):
        self.updates, self.asked = [], []

    async def session_update(self, session_id, update, **_):
        self.updates.append(update)

    async def request_permission(self, session_id, tool_call, options, **_):
        self.asked.append(tool_call.title)
        outcome = schema.AllowedOutcome(outcome="selected", option_id=options[1].option_id)
        return schema.RequestPermissionResponse(outcome=outcome)

    def said(self):
        return "".join(
            each.content.text for each in self.updates if each.session_update == "agent_message_chunk"
        )

    async def until(self, condition):
        await asyncio.to_thread(wait_for, condition)


def text(words):
    return schema.TextContentBlock(type="text", text=words)


def editing(editor, host):
    command = (sys.executable, "-m", "host.cli", "acp")
    patient = {"shutdown_timeout": PATIENCE}  # or the SDK signals a process that is just ending, and raises
    return acp.spawn_agent_process(editor, *command, env=host.environment, transport_kwargs=patient)


async def test_the_official_client_holds_a_conversation_cancels_and_loads_it_again(start_host, server):
    host = start_host(config='model = "openai:gpt-4.1"', environment=server.environment)
    host.ok("POST", "/v1/agents/main/permissions", {"action": "ask", "tool": "write_todos"})
    gate, editor = Gate(), Editor()
    server.script(
        Reply(calls=[Call("write_todos", {"todos": [{"content": "ask"}]})]),
        Reply(calls=[Call("ask_user_question", {"question": "Tea?", "options": ["Green", "Black"]})]),
        Reply(["Black ", "it is."], gate=gate),
        Reply("Endless", gate=Gate()),
    )
    async with editing(editor, host) as (agent, _):
        assert (await agent.initialize(protocol_version=acp.PROTOCOL_VERSION)).agent_capabilities.load_session
        session = (await agent.new_session(cwd="/", mcp_servers=[])).session_id
        file = schema.EmbeddedResourceContentBlock(
            type="resource", resource=schema.TextResourceContents(uri="file:///a.py", text="print(7)")
        )
        turn = asyncio.create_task(agent.prompt(session_id=session, prompt=[text("hello"), file]))
        await editor.until(lambda: "it is." in editor.said())
        gate.release()
        assert (await turn).stop_reason == "end_turn"
        assert (editor.said().count("Black it is."), "print(7)" in server.requests[0].user_texts[0]) == (
            1,
            True,
        )
        assert editor.asked == ["main asks to use `write_todos`", "Tea?"]
        assert {"tool_call", "tool_call_update", "plan"} <= {each.session_update for each in editor.updates}

        turn = asyncio.create_task(agent.prompt(session_id=session, prompt=[text("go on")]))
        await editor.until(lambda: "Endless" in editor.said())
        await agent.cancel(session_id=session)
        assert (await turn).stop_reason == "cancelled"

    async with editing(editor := Editor(), host) as (agent, _):
        await agent.initialize(protocol_version=acp.PROTOCOL_VERSION)
        await agent.load_session(cwd="/", session_id=session, mcp_servers=[])
        await editor.until(lambda: "Black it is." in editor.said())
        host.post("from elsewhere", host.ok("GET", f"/v1/sessions/{session}")["chat"].removeprefix("local:"))
        await editor.until(lambda: editor.said().endswith("ok"))
        assert [each.content.text for each in editor.updates if each.session_update == "user_message_chunk"][
            -1
        ] == "from elsewhere"
        host.ok("PUT", f"/v1/sessions/{session}/clients/other", {"lock": "take"})
        with pytest.raises(acp.RequestError, match="holds the input lock"):
            await agent.prompt(session_id=session, prompt=[text(tool("list_tasks"))])
