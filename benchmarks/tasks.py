"""How late a task fires, and what waiting ones cost."""

import asyncio
import time
from statistics import median

from agent_runner.protocol.messages import timestamp
from benchmarks.driver import Bench, running
from benchmarks.figures import Figure, duration
from benchmarks.footprint import STORED, idle_figure, idle_host


async def tasks(bench: Bench) -> list[Figure]:
    """Lateness runs from the due time to the moment that a client has the output."""
    count = bench.times(STORED)
    async with (
        running(bench.new_home()) as empty,
        running(bench.new_home(f"[tasks]\nmax_tasks = {2 * STORED}")) as driver,
    ):
        for number in range(count):
            await driver.call(
                "POST", "tasks", {"prompt": "later", "chat": "bench", "at": f"in {3600 + number}s"}
            )
        await empty.round_trip()
        colds, latenesses = [], []
        for _ in range(bench.times(20)):
            await driver.stop_sandboxes()
            colds.append(await driver.round_trip())
            await driver.stop_sandboxes()
            last, due = (await driver.call("GET", "chats/bench"))["last_n"], time.time() + 0.3
            await driver.call("POST", "tasks", {"prompt": "now", "chat": "bench", "at": timestamp(due)})
            await driver.call("GET", f"chats/bench/messages?after={last}&wait=60")
            latenesses.append(time.time() - due)
        percents = await asyncio.gather(idle_host(driver, bench), idle_host(empty, bench))
    late, cold = median(latenesses), median(colds)
    result = f"{duration(late)}, cold {duration(cold)}"
    return [
        Figure(
            "Task lateness, sandbox stopped, p50", result, "a cold round trip + 100 ms", late <= cold + 0.1
        ),
        idle_figure(f"{count:,} waiting tasks", *percents),
    ]
