"""A conversation in pydantic-ai's terms, in a form that the strictest API accepts."""

import hashlib
import json
import re
from collections.abc import Mapping, Sequence
from typing import Any

import pydantic_core
from pydantic_ai.messages import (
    BinaryContent,
    CachePoint,
    InstructionPart,
    ModelMessage,
    ModelRequest,
    ModelRequestPart,
    ModelResponse,
    ModelResponsePart,
    TextPart,
    ToolCallPart,
    ToolReturnPart,
    UserContent,
    UserPromptPart,
)
from pydantic_ai.models import ModelRequestParameters
from pydantic_ai.tools import ToolDefinition

from agent_runner.protocol.model import Heard, Preamble, Said, ToolCall, ToolResult
from host.gateway.conversation import Conversation
from host.gateway.faults import REJECTED, Fault
from host.gateway.remote.provider_state import load_state

NOT_SHOWN = "[An attached picture cannot be shown to you here. Its file is still at its path.]"
NO_OUTPUT = "(no output)"
NO_RESULT = "The call was interrupted, and gave no result."


def wire_name(name: str) -> str:
    """A tool's name as the APIs allow it. Different names stay different."""
    if re.fullmatch(r"[A-Za-z0-9_-]{1,64}", name):
        return name
    digest = hashlib.sha256(name.encode()).hexdigest()[:8]
    return f"{re.sub(r'[^A-Za-z0-9_-]', '_', name[:55])}_{digest}"


def to_parameters(preamble: Preamble) -> ModelRequestParameters:
    tools = []
    for spec in preamble.tools:
        schema = _json_object(spec.parameters)
        if schema is None:
            raise Fault(REJECTED, f"the parameters of the tool {wire_name(spec.name)} are not a JSON object")
        tools.append(
            ToolDefinition(
                name=wire_name(spec.name),
                description=spec.description,
                parameters_json_schema=schema,
                strict=False,
            )
        )
    instructions = [InstructionPart(preamble.system)] if preamble.system.strip() else []
    return ModelRequestParameters(function_tools=tools, instruction_parts=instructions)


def to_messages(conversation: Conversation, model: str, provider_name: str) -> list[ModelMessage]:
    """Requests and responses by turns. An empty response is left out, and the requests around it join."""
    messages: list[ModelMessage] = []
    calls: Sequence[ToolCall] = ()
    since: list[Heard | ToolResult] = []
    for entry in conversation.entries:
        if not isinstance(entry, Said):
            since.append(entry)
        elif entry.calls or entry.text.strip():
            messages += [_request(calls, since, conversation.images), _response(entry, model, provider_name)]
            calls, since = entry.calls, []
    messages = [
        message for message in (*messages, _request(calls, since, conversation.images)) if message.parts
    ]
    frozen, tail = conversation.background.frozen, conversation.background.tail
    opening: list[UserContent] = [*frozen, CachePoint()] if frozen else []
    if opening := opening + [tail] * bool(tail):
        first = messages[0].parts[0] if messages else None
        if isinstance(first, UserPromptPart):  # some servers refuse two user messages in a row
            first.content = [
                *opening,
                *([first.content] if isinstance(first.content, str) else first.content),
            ]
        else:
            messages.insert(0, ModelRequest([UserPromptPart(opening)]))
    return messages


def _request(
    calls: Sequence[ToolCall], entries: Sequence[Heard | ToolResult], images: Mapping[str, bytes]
) -> ModelRequest:
    """Exactly one result for each of `calls`, and then all that was heard, as one message."""
    results = {entry.call_id: entry for entry in entries if isinstance(entry, ToolResult)}
    parts: list[ModelRequestPart] = []
    for call in calls:
        result = results.get(call.id) or ToolResult(call.id, call.name, NO_RESULT, "interrupted")
        text = result.text if result.text.strip() else NO_OUTPUT
        parts.append(
            ToolReturnPart(
                wire_name(call.name), text, call.id, outcome="success" if result.outcome == "ok" else "failed"
            )
        )
    if heard := [entry.as_prompt() for entry in entries if isinstance(entry, Heard)]:
        ids = [image for entry in entries if isinstance(entry, Heard) for image in entry.images]
        pictures = [BinaryContent(images[image], media_type="image/jpeg") for image in ids if image in images]
        text = "\n\n".join(heard + [NOT_SHOWN] * (len(pictures) < len(ids)))
        parts.append(UserPromptPart([*pictures, text] if pictures else text))
    return ModelRequest(parts)


def _response(said: Said, model: str, provider_name: str) -> ModelResponse:
    state = load_state(model, said.provider_state)
    parts: list[ModelResponsePart] = [*state.thinking_parts(provider_name)]
    if said.text.strip():
        parts.append(TextPart(said.text))
    details = iter(state.call_details)
    for call in said.calls:
        arguments = _json_object(call.arguments.strip() or "{}")
        parts.append(
            ToolCallPart(
                wire_name(call.name),
                {"invalid_json": call.arguments} if arguments is None else arguments,
                call.id,
                provider_name=provider_name,
                provider_details=next(details, None),
            )
        )
    return ModelResponse(parts, provider_name=provider_name)


def _json_object(text: str) -> dict[str, Any] | None:
    """Parse an object that can be sent as JSON again: no lone surrogate, no infinity, no endless nesting."""
    try:
        value = pydantic_core.from_json(text)
        json.dumps(value, allow_nan=False)
    except ValueError:
        return None
    return value if isinstance(value, dict) else None
