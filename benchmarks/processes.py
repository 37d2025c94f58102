"""What a home's processes use, from Linux's /proc."""

import contextlib
import re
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
    """Time on a CPU, over all threads, to the nanosecond."""
    threads = [path for pid in pids for path in Path(f"/proc/{pid}/task").glob("*/schedstat")]
    return sum(int(path.read_text().split()[0]) for path in threads) / 1e9


def resident_mib(pid: int) -> float:
    (kib,) = re.findall(r"VmRSS:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())
    return int(kib) / 1024


def _identity(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_dev, status.st_ino
