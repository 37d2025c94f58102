"""`python -m agent_runner.worktree INBOUND OUTBOUND WORKSPACE`: git's work on a clone, done in a sandbox.

It reads one job from stdin and prints one report. The runner never imports it.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import threading
from pathlib import Path
from typing import IO

from agent_runner.protocol.codec import decode_any, encode
from agent_runner.protocol.worktree import BUNDLE, CLONE, PACK, Create, Export, Report

TAIL_BYTES = 1500
NAMES_SHOWN = 5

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
        raise Failed(f"git {arguments[0]}: {done.stderr[-TAIL_BYTES:].decode(errors='replace').strip()}")
    return (done.stdout or b"").decode(errors="replace").rstrip()


def create(job: Create, inbound: Path, workspace: Path) -> Report:
    clone = workspace / CLONE
    git(workspace, "clone", "--origin=origin", f"--branch={job.branch}", str(inbound / BUNDLE), CLONE)
    git(clone, "remote", "remove", "origin")
    git(clone, "config", "user.name", job.author)
    git(clone, "config", "user.email", f"{job.author}@berth.invalid")
    return Report(setup_fault=set_up(job.setup, clone, job.setup_seconds) if job.setup else "")


def set_up(script: str, clone: Path, seconds: float) -> str:
    """Return how it failed, if it did. Its output goes to a file, as a background job would hold a pipe open."""
    with tempfile.TemporaryFile() as output:
        try:
            status = subprocess.run(
                [shutil.which("bash") or "/bin/sh", "-ec", script],
                cwd=clone,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                timeout=seconds,
            ).returncode
            ending = f"It ended with exit status {status}." if status else ""
        except subprocess.TimeoutExpired:
            ending = f"It was stopped after {seconds:g} s."
        output.seek(max(0, output.seek(0, os.SEEK_END) - TAIL_BYTES))
        return ending and f"{ending} {output.read(TAIL_BYTES).decode(errors='replace')}".strip()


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

    status = git(clone, "status", "--porcelain", "--untracked-files=normal", "--ignore-submodules=none")
    others = git(
        clone, "log", "--format=%h %s", "--exclude=refs/remotes/*", "--all", "--not", tip, job.base, "--"
    )
    beside = [path.name for path in workspace.iterdir() if path != clone and not path.name.startswith(".")]
    found = {
        "changes that are not committed": [line[3:] for line in status.splitlines()],
        "commits on other branches or in the stash": others.splitlines(),
        "files beside the clone": sorted(beside),
    }
    return Report(tip=tip, unsaved=tuple(f"{what} ({some(names)})" for what, names in found.items() if names))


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
