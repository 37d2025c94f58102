"""Find and kill the processes of sandboxes on this machine.

Each carries a mark on its command line. A pid file would be missing if the host died just after the spawn or
the disk was full, and could name a stranger after a reboot.
"""

import contextlib
import os
import signal
import subprocess
import sys
import time
from collections.abc import Iterable
from typing import NamedTuple

from host.sandboxes.sandbox import SandboxError

KILL_SECONDS = 10
FIRST_PAUSE_SECONDS = 0.001
LONGEST_PAUSE_SECONDS = 0.1


class Process(NamedTuple):
    pid: int
    parent: int
    arguments: list[str]


def mark(name: str) -> list[str]:
    """Options that Python accepts and ignores."""
    return ["-X", f"berth={name}"]


def kill_marked(prefix: str) -> None:
    """Kill every process whose mark starts with `prefix`, and its descendants. Block until they are gone."""
    table = process_table()
    doomed = {process.pid for process in table if _is_marked(process, prefix)}
    while children := {process.pid for process in table if process.parent in doomed} - doomed:
        doomed |= children

    for pid in sorted(doomed):
        try:
            os.kill(pid, signal.SIGKILL)
        except (ProcessLookupError, PermissionError):  # gone, or another user's and so never ours
            doomed.remove(pid)

    # Most are not the host's children, so there is nothing to wait on.
    deadline = time.monotonic() + KILL_SECONDS
    pause = FIRST_PAUSE_SECONDS
    while doomed and (doomed := {process.pid for process in process_table(doomed)}):
        if time.monotonic() > deadline:
            raise SandboxError(
                f"Process {min(doomed)} of a sandbox is still there {KILL_SECONDS} seconds after SIGKILL. "
                "Look for a disk or a network mount that does not answer."
            )
        time.sleep(pause)
        pause = min(2 * pause, LONGEST_PAUSE_SECONDS)


def _is_marked(process: Process, prefix: str) -> bool:
    option, value = mark(prefix)
    pairs = zip(process.arguments, process.arguments[1:], strict=False)
    return any(first == option and second.startswith(value) for first, second in pairs)


def process_table(pids: Iterable[int] | None = None) -> list[Process]:
    """The living processes among `pids`, or all of them. A zombie is not living."""
    if sys.platform == "linux":
        return from_proc(pids)
    return from_ps(pids)


def from_proc(pids: Iterable[int] | None) -> list[Process]:
    if pids is None:
        pids = [int(name) for name in os.listdir("/proc") if name.isdigit()]
    table = []
    for pid in pids:
        with contextlib.suppress(FileNotFoundError, ProcessLookupError, PermissionError):
            fields = _read(f"/proc/{pid}/stat").rpartition(b")")[2].split()
            state, parent, threads = fields[0], int(fields[1]), int(fields[17])
            if state not in b"ZX" or threads > 1:  # the first thread shows as a zombie while others run
                table.append(Process(pid, parent, os.fsdecode(_read(f"/proc/{pid}/cmdline")).split("\0")))
    return table


def _read(path: str) -> bytes:
    with open(path, "rb", buffering=0) as file:
        return file.readall()


def from_ps(pids: Iterable[int] | None) -> list[Process]:
    command = ["/bin/ps", "-A", "-ww", "-o", "pid=", "-o", "ppid=", "-o", "stat=", "-o", "args="]
    listing = subprocess.run(command, capture_output=True, check=True).stdout
    rows = (os.fsdecode(line).split() for line in listing.splitlines())
    table = [Process(int(pid), int(parent), rest) for pid, parent, state, *rest in rows if state[0] != "Z"]
    wanted = None if pids is None else set(pids)
    return [process for process in table if wanted is None or process.pid in wanted]
