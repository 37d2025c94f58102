"""`Said.provider_state`: the reasoning that a model wants back with its own earlier responses."""

from collections.abc import Sequence

import pydantic
from pydantic_ai.messages import ModelResponse, ThinkingPart, ToolCallPart

from host.gateway.answer_text import whole_characters

REASONING_FIELDS = ("reasoning", "reasoning_content")

Details = dict[str, pydantic.JsonValue] | None


class Thought(pydantic.BaseModel):
    content: str
    id: str | None
    signature: str | None
    details: Details


class ProviderState(pydantic.BaseModel):
    model: str
    thoughts: list[Thought] = []
    call_details: list[Details] = []  # Gemini signs the calls themselves

    def thinking_parts(self, provider_name: str) -> list[ThinkingPart]:
        return [
            ThinkingPart(
                thought.content,
                id=thought.id,
                signature=thought.signature,
                provider_name=provider_name,
                provider_details=thought.details,
            )
            for thought in self.thoughts
        ]


def save_state(model: str, response: ModelResponse, calls: Sequence[ToolCallPart]) -> str:
    """Keep what is signed, and the plain reasoning behind tool calls, which some servers insist on."""
    thoughts = [
        Thought(
            content=whole_characters(part.content),
            id=part.id,
            signature=part.signature,
            details=part.provider_details,
        )
        for part in response.parts
        if isinstance(part, ThinkingPart)
        and (part.signature or (calls and (part.id in REASONING_FIELDS or part.provider_details)))
    ]
    call_details = [call.provider_details for call in calls]
    if not thoughts and not any(call_details):
        return ""
    return ProviderState(model=model, thoughts=thoughts, call_details=call_details).model_dump_json()


def load_state(model: str, text: str) -> ProviderState:
    """The state, or an empty one if it is another model's. It has been in the sandbox, so may be anything."""
    try:
        if text and (state := ProviderState.model_validate_json(text)).model == model:
            return state
    except pydantic.ValidationError:
        pass
    return ProviderState(model=model)
