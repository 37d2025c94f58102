"""Anthropic's Messages API: what it refuses, and how it streams."""

import hashlib
import json
import re

from tests.support.model_script import Error, blocks

NAME = "anthropic"
PATH = "/v1/messages"
KEEP_ALIVE = b'event: ping\ndata: {"type": "ping"}\n\n'
OVERFLOW = Error(400, "prompt is too long: 250000 tokens > 200000 maximum")
ERROR_TYPES = {
    400: "invalid_request_error",
    401: "authentication_error",
    402: "billing_error",
    403: "permission_error",
    404: "not_found_error",
    413: "request_too_large",
    429: "rate_limit_error",
    529: "overloaded_error",
}


def key_of(headers):
    return headers.get("x-api-key")


def sign(thinking):
    return hashlib.sha256(thinking.encode(errors="replace")).hexdigest()


def error_body(error):
    kind = ERROR_TYPES.get(error.status, "api_error")
    return {"type": "error", "error": {"type": kind, "message": error.message}}


def objections(request):
    body = request.body
    messages, tools = body["messages"], body.get("tools", [])
    system = blocks({"content": body.get("system")})
    content = [block for message in messages for block in blocks(message)]
    nested = [inner for block in content if block["type"] == "tool_result" for inner in blocks(block)]
    uses = [block for block in content if block["type"] == "tool_use"]

    if "anthropic-version" not in request.headers or "max_tokens" not in body:
        yield "anthropic-version and max_tokens are required"
    if not messages or messages[0]["role"] != "user" or messages[-1]["role"] != "user":
        yield "the conversation must begin and end with a user message"
    if not all(map(blocks, messages)):
        yield "all messages must have non-empty content"
    if any(block["type"] == "text" and not block["text"].strip() for block in system + content + nested):
        yield "text content blocks must contain non-whitespace text"
    if sum("cache_control" in item for item in [body, *tools, *system, *content, *nested]) > 4:
        yield "A maximum of 4 blocks with cache_control may be provided"
    if not all(re.fullmatch(r"[a-zA-Z0-9_-]{1,64}", item["name"]) for item in tools + uses):
        yield "name: String should match pattern '^[a-zA-Z0-9_-]{1,64}$'"
    if len({tool["name"] for tool in tools}) < len(tools):
        yield "tools: Tool names must be unique"
    if not all(re.fullmatch(r"[a-zA-Z0-9_-]+", use["id"]) for use in uses):
        yield "tool_use.id: String should match pattern '^[a-zA-Z0-9_-]+$'"
    if len({use["id"] for use in uses}) < len(uses):
        yield "tool_use ids must be unique"
    if not all(isinstance(use["input"], dict) for use in uses):
        yield "tool_use.input: Input should be a valid dictionary"
    if any(b["type"] == "thinking" and b["signature"] != sign(b["thinking"]) for b in content):
        yield "Invalid `signature` in `thinking` block"

    if any(block["type"] == "image" and len(block["source"]["data"]) > 5 * 1024 * 1024 for block in content):
        yield "image exceeds 5 MB maximum"

    awaited = []
    for message in messages:
        results = [block for block in blocks(message) if block["type"] == "tool_result"]
        if sorted(result["tool_use_id"] for result in results) != sorted(awaited):
            yield "each `tool_use` needs one `tool_result` in the next message"
        if blocks(message)[: len(results)] != results:
            yield "`tool_result` blocks must come first"
        awaited = [block["id"] for block in blocks(message) if block["type"] == "tool_use"]


class Stream:
    def __init__(self, model, reply):
        self._model = model
        self._reply = reply
        self._usage = reply.usage or (0, 0, 0)
        self._index = -1
        self._open = None

    def begin(self):
        usage = {
            "input_tokens": self._usage[0],
            "output_tokens": 1,
            "cache_read_input_tokens": self._usage[2],
            "cache_creation_input_tokens": self._reply.cache_writes,
        }
        message = {"id": "msg_1", "type": "message", "role": "assistant", "model": self._model, "content": []}
        return _event("message_start", message={**message, "usage": usage})

    def thinking(self, text):
        return (
            self._start(type="thinking", thinking="", signature="")
            + self._delta(type="thinking_delta", thinking=text)
            + self._delta(type="signature_delta", signature=sign(text))
        )

    def text(self, text):
        start = b"" if self._open == "text" else self._start(type="text", text="")
        return start + self._delta(type="text_delta", text=text)

    def call(self, call, call_id, pieces):
        start = self._start(type="tool_use", name=call.name, input={}, **({"id": call_id} if call_id else {}))
        return start + b"".join(self._delta(type="input_json_delta", partial_json=piece) for piece in pieces)

    def error(self):
        return _event("error", error={"type": "overloaded_error", "message": "Overloaded"})

    def end(self, finish):
        reasons = {
            "stop": "tool_use" if self._reply.calls else "end_turn",
            "length": "max_tokens",
            "none": None,
        }
        delta = {"stop_reason": reasons.get(finish, finish), "stop_sequence": None}
        usage = {"output_tokens": self._usage[1]}
        return self._stop() + _event("message_delta", delta=delta, usage=usage) + _event("message_stop")

    def _start(self, **block):
        stop = self._stop()
        self._index, self._open = self._index + 1, block["type"]
        return stop + _event("content_block_start", index=self._index, content_block=block)

    def _delta(self, **delta):
        return _event("content_block_delta", index=self._index, delta=delta)

    def _stop(self):
        return _event("content_block_stop", index=self._index) if self._open else b""


def _event(kind, **fields):
    return f"event: {kind}\ndata: {json.dumps({'type': kind, **fields})}\n\n".encode()
