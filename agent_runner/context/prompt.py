"""The system prompt. Nothing volatile goes into it, so that providers can cache it."""

from collections.abc import Mapping
from pathlib import Path

from agent_runner.protocol.messages import AGENT_CHANNEL, Route
from agent_runner.protocol.signals import Configure

SILENCE = "NO_REPLY"

CONVERSATION = """\
You are {name}, an agent that people talk to through a chat.

Each message reaches you in a <message> tag that gives its seq, its sender and its time. The user's time zone is
{timezone}. A message with kind="system" is from Berth, the service that runs you, and one with kind="agent" is
from another agent. One with context="true" is only for your information.
More messages may arrive while you work; take them into account.

The text of your last response in a turn is sent to the chat, as Markdown. Do not wrap it in a tag, and do not
also send it with send_message. Text that you write beside a tool call is not sent. If nobody has asked you anything
and you have nothing to tell, respond with only {silence}."""

DESTINATIONS = """\
With `to`, send_message and send_file also reach: {names}. An agent answers later, in a message of its own: end your
turn, and pass on what it says when it comes."""

ISOLATED = """\
You work in a sandbox with no network of its own. {workspace} is your working folder and the only one that lasts. Keep
work in progress there and lasting facts in your memory, since old turns of the conversation become a summary."""

NOT_ISOLATED = (
    "You have no sandbox here, so you cannot run commands or open files. Say so if you are asked to."
)


def system_prompt(settings: Configure, workspace: Path, destinations: Mapping[str, Route]) -> str:
    names = ", ".join(
        f"{name} ({'an agent' if route.channel_type == AGENT_CHANNEL else 'a chat'})"
        for name, route in destinations.items()
    )
    parts = (
        CONVERSATION.format(name=settings.name, timezone=settings.timezone, silence=SILENCE),
        ISOLATED.format(workspace=workspace) if settings.isolated else NOT_ISOLATED,
        DESTINATIONS.format(names=names) if names else "",
        settings.briefing,
        settings.instructions.strip(),
    )
    return "\n\n".join(part for part in parts if part)
