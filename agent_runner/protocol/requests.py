"""What an agent can ask of the host. Each shape is both a tool's arguments and what the host reads."""

from dataclasses import dataclass
from typing import Annotated

Reason = Annotated[str, "Why, in a sentence, for the admin who decides."]

MAX_QUESTION_SECONDS = 1800


@dataclass(frozen=True)
class AskUserQuestion:
    question: str
    options: Annotated[tuple[str, ...], "Two to ten short answers to choose from."]
    title: str = ""
    timeout: Annotated[float, f"Seconds to wait, at most {MAX_QUESTION_SECONDS}."] = 300


@dataclass(frozen=True)
class InstallPackages:
    reason: Reason
    apt: Annotated[tuple[str, ...], "Debian packages, such as jq."] = ()
    pip: Annotated[tuple[str, ...], "Python packages, such as pandas or httpx>=0.27."] = ()
    npm: Annotated[tuple[str, ...], "Node.js packages, such as prettier."] = ()


@dataclass(frozen=True)
class RequestRebuild:
    reason: Reason = ""


@dataclass(frozen=True)
class AddMcpServer:
    name: Annotated[str, "Letters, digits and dashes. Its tools are then called mcp__NAME__TOOL."]
    command: Annotated[str | None, "The program, for a server that runs in your sandbox."] = None
    args: tuple[str, ...] = ()
    env: Annotated[dict[str, str] | None, "Its environment variables. Put no secret here."] = None
    url: Annotated[str | None, "In place of a command, the URL of a streamable HTTP server."] = None
    reason: Reason = ""


@dataclass(frozen=True)
class CreateAgent:
    name: Annotated[str, "Letters, digits, dashes and underscores."]
    instructions: Annotated[str, "What it is for, and how it should work."] = ""
    reason: Reason = ""
