"""What Claude Code needs of the host.

`anthropic`: a tunnel with the bytes of one HTTP request to Anthropic's Messages API, and of its response.
The call `claude_code_terms` takes `TermsWanted` and answers with `Terms`, or says why the program cannot run.
"""

import re
from dataclasses import dataclass

PASSTHROUGH_SERVICE = "anthropic"
TERMS_CALL = "claude_code_terms"
SDK_PACKAGE = "claude-agent-sdk"
SDK_REQUIREMENT = f"{SDK_PACKAGE}>=0.2.198,<0.3"


@dataclass(frozen=True)
class TermsWanted:
    pass


@dataclass(frozen=True)
class Terms:
    """The host holds the program to these anyway. Knowing them, it can plan its context and its retries."""

    model_id: str
    max_output_tokens: int
    attempts: int
    call_seconds: float


def mark_reason(reason: str) -> str:
    """The program puts words of its own around an error. The mark lets the runner find those meant for the chat."""
    return f"[Berth: {reason}]"


def marked_reason(text: str) -> str | None:
    found = re.search(r"\[Berth: (.*?\.)\]", text)
    return found[1] if found else None


# The program's tools that are on, and the tool of Berth's that each replaces and counts as.
BUILT_IN_TOOLS = {
    "Bash": "shell",
    "Read": "read_file",
    "Glob": "read_file",
    "Grep": "read_file",
    "Write": "write_file",
    "Edit": "edit_file",
    "NotebookEdit": "edit_file",
}
