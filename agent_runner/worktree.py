"""`python -m agent_runner.worktree INBOUND OUTBOUND WORKSPACE`: git's work on a clone, done in a sandbox.

It reads one job from stdin and prints one report. The runner never imports it.
"""

import os
import re
import shutil
import subprocess
import sys
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from agent_runner.protocol.codec import decode_any, encode
from agent_runner.protocol.worktree import BUNDLE, CLONE, PACK, Create, Export, Report

TAIL_BYTES = 1500
NAMES_SHOWN = 5
CACHE = ".cache"  # beside the clone, where tools keep repositories that they can fetch again
REMOTE_URL = re.compile(r"(?!file:)[^/]+:")

NO_GIT = 'The sandbox has no git. Add "packages": {"apt": ["git"]} to the agent\'s container.json.'


class Failed(Exception):
    pass


def git(folder: Path, *arguments: str, stdin: str = "", stdout: IO[bytes] | int = subprocess.PIPE) -> str:
    done = subprocess.run(
        # The session may be at work in the clone, so take no lock that it would trip over.
        ["git", "--no-optional-locks", "--no-replace-objects", "-C", folder, *arguments],
        input=stdin.encode(),
        stdout=stdout,
        stderr=subprocess.PIPE,
    )
    if done.returncode:
        command = next(word for word in arguments if not word.startswith("-"))
        raise Failed(f"git {command}: {done.stderr[-TAIL_BYTES:].decode(errors='replace').strip()}")
    return (done.stdout or b"").decode(errors="replace").rstrip()


def create(job: Create, inbound: Path, workspace: Path) -> Report:
    clone = workspace / CLONE
    git(workspace, "clone", "--origin=origin", f"--branch={job.branch}", str(inbound / BUNDLE), CLONE)
    git(clone, "remote", "remove", "origin")
    git(clone, "config", "user.name", job.author)
    git(clone, "config", "user.email", f"{job.author}@berth.invalid")
    return Report()


def export(job: Export, outbound: Path, workspace: Path) -> Report:
    clone = workspace / CLONE
    try:
        tip = git(clone, "rev-parse", "--verify", f"refs/heads/{job.branch}^{{commit}}")
    except Failed as failure:
        raise Failed(
            f"The clone has lost its branch {job.branch}; ask the agent to restore it. {failure}"
        ) from None
    with (outbound / PACK).open("wb") as pack:
        git(
            clone, "pack-objects", "--revs", "--stdout", "--quiet", stdin=f"{tip}\n^{job.base}\n", stdout=pack
        )

    others = git(
        clone, "log", "--format=%h %s", "--exclude=refs/remotes/*", "--all", "--not", tip, job.base, "--"
    )
    beside = [path.name for path in workspace.iterdir() if path != clone and not path.name.startswith(".")]
    found = {
        "changes that are not committed": changes(clone),
        "commits on other branches or in the stash": others.splitlines(),
        "work in other repositories or git worktrees": sorted(nested_work(workspace, tip, job.base)),
        "files beside the clone": sorted(beside),
    }
    return Report(tip=tip, unsaved=tuple(f"{what} ({some(names)})" for what, names in found.items() if names))


def changes(tree: Path) -> list[str]:
    # Both are named, or git would take a broken repository for a folder of the one around it.
    place = ("--git-dir=.git", "--work-tree=.")
    status = git(
        tree, *place, "status", "--porcelain", "--untracked-files=normal", "--ignore-submodules=none"
    )
    # `status` passes over a file that is marked assume-unchanged or skip-worktree.
    files = filter(None, git(tree, *place, "ls-files", "-v", "-z").split("\0"))
    marked = [line[2:] for line in files if line[0] in "hsS" and os.path.lexists(tree / line[2:])]
    return [*(line[3:] for line in status.splitlines()), *marked]


def nested_work(workspace: Path, *saved: str) -> Iterator[str]:
    """The other repositories that hold work, ignored or not. What cannot be looked into counts too."""
    unreadable: list[OSError] = []
    for parent, folders, files in os.walk(workspace, onerror=unreadable.append):
        folder, names = Path(parent), {*folders, *files}
        if folder == workspace and CACHE in folders:
            folders.remove(CACHE)
        is_tree, is_git_folder = ".git" in names, {"HEAD", "objects", "refs"} <= names
        if is_git_folder:
            folders[:] = {"modules"} & set(folders)  # a submodule's commits outlast its checkout
        if folder == workspace / CLONE or folder.name == ".git" or not (is_tree or is_git_folder):
            continue
        try:
            has_work = (is_tree and changes(folder)) or has_own_commits(folder, is_tree, saved)
        except Failed:
            has_work = True
        if has_work:
            yield str(folder.relative_to(workspace))
    yield from (os.path.relpath(error.filename, workspace) for error in unreadable)


def has_own_commits(folder: Path, is_tree: bool, saved: tuple[str, ...]) -> bool:
    """A remote counts as a copy only if it is on another machine: a folder goes with the sandbox."""
    place = (f"--git-dir={'.git' if is_tree else '.'}", "--work-tree=.")
    remotes = (line.partition("\t") for line in git(folder, *place, "remote", "--verbose").splitlines())
    copies = [f"--remotes={name}" for name, _, url in remotes if REMOTE_URL.match(url)]
    question = ("rev-list", "--max-count=1", "--ignore-missing", "--all", "--not", *copies, *saved, "--")
    return bool(git(folder, *place, *question))


def some(names: list[str]) -> str:
    return ", ".join(
        [*(name[:80] for name in names[:NAMES_SHOWN]), *(["..."] if names[NAMES_SHOWN:] else [])]
    )


def end_with_the_host() -> None:
    while os.read(0, 1):
        pass
    os._exit(1)


def main() -> None:
    inbound, outbound, workspace = map(Path, sys.argv[1:])
    os.umask(0o022)
    job = decode_any(Create | Export, sys.stdin.buffer.readline())
    threading.Thread(target=end_with_the_host, daemon=True).start()
    try:
        if not shutil.which("git"):
            raise Failed(NO_GIT)
        report = (
            create(job, inbound, workspace) if isinstance(job, Create) else export(job, outbound, workspace)
        )
    except (Failed, OSError) as failure:
        report = Report(fault=str(failure))
    sys.stdout.buffer.write(encode(report).encode(errors="replace") + b"\n")


if __name__ == "__main__":
    main()
