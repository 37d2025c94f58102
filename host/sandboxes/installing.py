"""What the kinds share when they install packages: the time allowed, and how a failure is told."""

import re
from collections.abc import Iterable

from host.sandboxes.sandbox import SandboxError

INSTALL_SECONDS = 30 * 60.0
LINES_QUOTED = 12
LINE_CHARACTERS = 300

ESCAPES = re.compile(r"\x1b\[[0-9;]*[A-Za-z]")
CREDENTIALS = re.compile(r"(?<=://)[^/\s]*@")  # in a mirror's address


def readable(line: str) -> str:
    """A line of an installer's output, fit for an agent and for an admin's terminal."""
    text = CREDENTIALS.sub("", ESCAPES.sub("", line))
    return "".join(each if each.isprintable() else " " for each in text[:LINE_CHARACTERS]).strip()


def not_installed(cause: str, output: Iterable[str] = ()) -> SandboxError:
    lines = [line for text in output for line in map(readable, text.splitlines()) if line]
    message = f"The packages were not installed, and the sandbox keeps what it had: {cause.rstrip('.')}."
    if lines:
        message += "\n".join([" The last output:", *lines[-LINES_QUOTED:]])
    return SandboxError(message)
