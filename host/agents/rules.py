"""The parts of container.json that say what an agent may do, and the pure decisions that follow from them."""

import json
import posixpath
import re
from collections.abc import Sequence
from fnmatch import fnmatchcase
from typing import Annotated, Literal

from pydantic import Field

from agent_runner.protocol.codec import storable
from host.storage.edited import Section

Action = Literal["allow", "deny", "ask"]

WORKSPACE = "/workspace/"
SUBJECT_FIELDS = ("command", "path", "url", "query", "to")
MAX_SUBJECT_CHARACTERS = 4000  # a card must show all of what it asks about


class Rule(Section):
    tool: Annotated[str, Field(min_length=1, max_length=200)]  # a glob
    pattern: Annotated[str, Field(max_length=500)] = "*"  # a glob over the call's subject
    action: Action


class ToolLimits(Section):
    """For each session. The first three are token buckets: that many at once, refilled over a minute."""

    calls_per_minute: int = Field(default=240, ge=1)
    shell_per_minute: int = Field(default=120, ge=1)
    writes_per_minute: int = Field(default=120, ge=1)
    calls_per_day: int = Field(default=5000, ge=1)


def subject_of(tool: str, arguments: str) -> str:
    """What a call is about: its command, path, URL, query or destination, or else all its arguments."""
    try:
        fields = json.loads(arguments)
    except (ValueError, RecursionError):
        return arguments
    if isinstance(fields, dict) and not tool.startswith(
        "mcp__"
    ):  # nobody knows which of those tools' arguments matter
        for name in SUBJECT_FIELDS:
            if isinstance(subject := fields.get(name), str):
                return storable(
                    posixpath.normpath(posixpath.join(WORKSPACE, subject))
                    if name == "path"
                    else subject.strip()
                )
    return storable(json.dumps(fields, ensure_ascii=False, sort_keys=True))


def first_match(rules: Sequence[Rule], tool: str, subject: str) -> Rule | None:
    """A line of several commands is allowed only by `*`, and is denied or asked about if any of them would be."""
    commands = (
        [each.strip() for each in re.split(r"[;&|`\n()<>]+|\$", subject)] if tool == "shell" else [subject]
    )
    spellings = (subject, subject.removeprefix(WORKSPACE))
    for rule in rules:
        if rule.action == "allow":
            is_match = rule.pattern == "*" or (
                len(commands) == 1 and any(fnmatchcase(each, rule.pattern) for each in spellings)
            )
        else:
            is_match = any(fnmatchcase(each, rule.pattern) for each in (*spellings, *commands))
        if is_match and fnmatchcase(tool, rule.tool):
            return rule
    return None
