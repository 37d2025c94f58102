"""What a home's processes use, from Linux's /proc."""

import contextlib
import ctypes
import os
import re
import time
from collections.abc import Iterable
from pathlib import Path


def runner_pids(home: Path, host_pid: int) -> list[int]:
    """The processes, other than the host, that hold one of the home's mailboxes open."""
    mailboxes = {_identity(path) for path in home.glob("sessions/*/out/outbound.db")}
    pids = []
    for process in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError):
            if any(_identity(descriptor) in mailboxes for descriptor in (process / "fd").iterdir()):
                pids.append(int(process.name))
    return [pid for pid in pids if pid != host_pid]


def cpu_seconds(pids: Iterable[int]) -> float:
    """Time on a CPU, to the nanosecond. It includes the threads that have ended, which /proc leaves out."""
    total, clock, libc = 0.0, ctypes.c_int(), ctypes.CDLL(None)
    for pid in pids:
        if error := libc.clock_getcpuclockid(pid, ctypes.byref(clock)):
            raise OSError(error, os.strerror(error))
        total += time.clock_gettime(clock.value)
    return total


def resident_mib(pid: int) -> float:
    (kib,) = re.findall(r"VmRSS:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())
    return int(kib) / 1024


def files_and_threads(pid: int) -> tuple[int, int]:
    return len(os.listdir(f"/proc/{pid}/fd")), len(os.listdir(f"/proc/{pid}/task"))


def _identity(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_dev, status.st_ino
