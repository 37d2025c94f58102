"""What the host and `agent_runner.worktree` say to each other."""

from dataclasses import dataclass
from typing import Literal

CLONE = "repo"  # in the workspace
BUNDLE = "base.bundle"  # in in/
PACK = "commits.pack"  # in out/


@dataclass(frozen=True)
class Create:
    branch: str
    author: str
    setup: str | None
    setup_seconds: float
    type: Literal["create"] = "create"


@dataclass(frozen=True)
class Export:
    branch: str
    base: str
    type: Literal["export"] = "export"


@dataclass(frozen=True)
class Report:
    fault: str = ""  # why the job could not be done
    setup_fault: str = ""
    tip: str = ""
    unsaved: tuple[str, ...] = ()  # in words: whatever is in the worktree and not on its branch
