"""What the host and a sandbox say to each other about a worktree."""

from dataclasses import dataclass
from typing import Literal

CLONE = "repo"  # in the workspace
BUNDLE = "base.bundle"  # in in/
PACK = "commits.pack"  # in out/

SETUP_CALL = "worktree_set_up"


@dataclass(frozen=True)
class Create:
    branch: str
    author: str
    type: Literal["create"] = "create"


@dataclass(frozen=True)
class Export:
    branch: str
    base: str
    type: Literal["export"] = "export"


@dataclass(frozen=True)
class Report:
    fault: str = ""  # why the job could not be done
    tip: str = ""
    unsaved: tuple[str, ...] = ()  # in words: whatever is in the worktree and not on its branch


@dataclass(frozen=True)
class SetupEnded:
    """The call that a runner makes once it has run the set-up script."""

    fault: str  # empty for success
