"""The system prompt. Nothing volatile goes into it, so that providers can cache it."""

from pathlib import Path

from agent_runner.protocol.signals import Configure

CONVERSATION = """\
You are {name}, an agent that people talk to through a chat.

Each message reaches you in a <message> tag that gives its seq, its sender and its time in UTC. A message with
kind="system" is from Berth, the service that runs you. One with context="true" is only for your information.
More messages may arrive while you work; take them into account.

The text of your last response in a turn is sent to the chat, as Markdown. Do not wrap it in a tag, and do not
also send it with send_message. Text that you write beside a tool call is not sent."""

ISOLATED = """\
You work in a sandbox with no network. {workspace} is your working folder and the only one that lasts. Keep
notes there on anything that you should remember, since old turns of the conversation are forgotten."""

NOT_ISOLATED = (
    "You have no sandbox here, so you cannot run commands or open files. Say so if you are asked to."
)


def system_prompt(settings: Configure, workspace: Path) -> str:
    parts = (
        CONVERSATION.format(name=settings.name),
        ISOLATED.format(workspace=workspace) if settings.isolated else NOT_ISOLATED,
        settings.instructions.strip(),
    )
    return "\n\n".join(part for part in parts if part)
