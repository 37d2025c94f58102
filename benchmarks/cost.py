"""What the host's own process pays for each live session and each message.

These are CPU times and sizes, so other work on the machine changes them far less than it does a latency.
"""

import asyncio
from dataclasses import dataclass
from statistics import median

from benchmarks.driver import Bench, running
from benchmarks.figures import Figure
from benchmarks.processes import cpu_seconds, files_and_threads, resident_mib

FEW, MANY = 5, 45  # live sessions. The difference leaves out what the host pays only once
AT_ONCE = 5  # starts
ROUNDS = 5


@dataclass(frozen=True)
class Usage:
    cpu_seconds: float
    mib: float
    threads: int
    files: int


def usage(pid: int) -> Usage:
    files, threads = files_and_threads(pid)
    return Usage(cpu_seconds([pid]), resident_mib(pid), threads, files)


async def cost(bench: Bench) -> list[Figure]:
    chats = [f"cost{number}" for number in range(FEW + bench.times(MANY - FEW))]
    added = len(chats) - FEW
    async with running(bench.new_home("[sessions]\nmax_running = 1000\nidle_seconds = 3600\n")) as driver:
        for chat in chats[:FEW] * 2:
            await driver.round_trip(chat)
        few = usage(driver.pid)
        for first in range(FEW, len(chats), AT_ONCE):
            await asyncio.gather(*map(driver.round_trip, chats[first : first + AT_ONCE]))
        many = usage(driver.pid)

        await asyncio.sleep(seconds := bench.times(30))
        idle = (cpu_seconds([driver.pid]) - many.cpu_seconds) / seconds

        messages = []
        for _ in range(ROUNDS):
            before = cpu_seconds([driver.pid])
            for chat in chats * 4:  # one at a time, so that no commit or turn is shared
                await driver.round_trip(chat)
            messages.append(1000 * (cpu_seconds([driver.pid]) - before) / (len(chats) * 4))
        used = usage(driver.pid)
        if (
            live := sum(each["sandbox"] == "running" for each in await driver.call("GET", "sessions"))
        ) != len(chats):
            raise RuntimeError(f"{live} of {len(chats)} sessions are live.")

    start = 1000 * (many.cpu_seconds - few.cpu_seconds) / added
    threads, files = (used.threads - few.threads) / added, (used.files - few.files) / added
    return [
        Figure(f"Host memory, {FEW} live sessions", f"{few.mib:.0f} MiB RSS"),
        Figure("Host memory for each live session", f"{(used.mib - few.mib) / added:.2f} MiB"),
        Figure("Threads and open files for each", f"{threads:.1f} and {files:.1f}"),
        Figure("Host CPU for each idle session", f"{100 * idle / len(chats):.4f}% of a core"),
        Figure("Host CPU for a new session's first message", f"{start:.0f} ms"),
        Figure(
            "Host CPU for a message",
            f"{median(messages):.1f} ms ({min(messages):.1f} to {max(messages):.1f})",
        ),
    ]
