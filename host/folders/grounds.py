"""Deciding, at each start, which folders a session's sandbox gets."""

from dataclasses import dataclass

from agent_runner.protocol.worktree import CLONE
from host.agents.groups import WORKSPACE, AgentGroup
from host.agents.settings import AgentSettings
from host.folders.mounts import Mounts
from host.folders.records import Worktree, WorktreeRecords
from host.sandboxes import layout
from host.sandboxes.sandbox import Mount
from host.sessions.ground import Ground
from host.sessions.registry import Session

WORKTREE = """\
This conversation has a workspace of its own, with a git clone in {clone}, on the branch {branch}. Work there, and
commit to that branch: its commits are all that the user gets. You need not push. Add commits rather than rewriting
earlier ones, which the user may have already. The workspace of your other conversations is at {shared}, read-only."""

SET_UP = """\
The clone's set-up script failed when it was run without a network. Run it in the clone before you begin:

{script}"""


@dataclass(frozen=True)
class Grounds:
    mounts: Mounts
    worktrees: WorktreeRecords

    async def survey(self, session: Session, agent: AgentGroup, settings: AgentSettings) -> Ground:
        async with self.worktrees.lock(session.id):
            worktree = self.worktrees.of_session(session.id)
        wanted, roots = settings.mounts, self.mounts.roots()
        mounts = await self.mounts.grant(agent, wanted, session.id)

        def is_outdated(later: AgentSettings) -> bool:
            return later.mounts != wanted or (bool(wanted) and self.mounts.roots() != roots)

        briefing = f"{_brief_worktree(worktree) if worktree else ''}\n\n{_brief_mounts(mounts)}".strip()
        return Ground(worktree.workspace if worktree else agent.workspace, mounts, briefing, is_outdated)


def _brief_worktree(worktree: Worktree) -> str:
    text = WORKTREE.format(
        clone=f"{layout.WORKSPACE}/{CLONE}", branch=worktree.branch, shared=f"{layout.GROUP}/{WORKSPACE}"
    )
    return text if worktree.is_set_up else f"{text}\n{SET_UP.format(script=worktree.setup)}"


def _brief_mounts(mounts: tuple[Mount, ...]) -> str:
    listed = ", ".join(
        f"{mount.target} ({'writable' if mount.writable else 'read-only'})" for mount in mounts
    )
    return listed and f"These are the user's own folders, and not copies: {listed}."
