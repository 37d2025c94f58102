"""Latency and throughput."""

import asyncio
import itertools
import shutil
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from statistics import median

from benchmarks import floor
from benchmarks.driver import Bench, environment, running
from benchmarks.figures import Figure, duration, percentile, within
from host.sandboxes.settings import DockerSettings

SESSIONS, MESSAGES = 20, 10


async def warm(bench: Bench) -> list[Figure]:
    """The floor and Berth take turns in blocks, so that both meet the same disk."""
    floor_trips = floor.round_trips(bench.new_path())
    floors: list[float] = []
    trips: list[float] = []
    async with running(bench.new_home()) as driver:
        await driver.round_trip()
        for _ in range(bench.times(20)):
            floors += itertools.islice(floor_trips, 50)
            trips += [await driver.round_trip() for _ in range(100)]
    return [
        within("Warm round trip, p50", median(trips), 5, median(floors), "the floor's p50"),
        within("Warm round trip, p99", percentile(trips, 0.99), 15, median(floors), "the floor's p50"),
    ]


async def crowded(bench: Bench) -> list[Figure]:
    async with running(bench.new_home()) as driver:
        chats = await driver.warm(SESSIONS)
        trips = [await driver.round_trip(chat) for chat in chats * bench.times(50)]
    result = f"p50 {duration(median(trips))}, p99 {duration(percentile(trips, 0.99))}"
    return [Figure(f"Warm round trip, by turns in {SESSIONS} running sessions", result)]


async def cold(bench: Bench) -> list[Figure]:
    image = bench.base_image or DockerSettings().base_image
    bare = ["docker", "run", "--rm", "--pull=never", "--network=none", image, "python3", "-c", "pass"]
    trips, bares = [], []
    async with running(bench.new_home()) as driver:
        await driver.round_trip()
        for _ in range(bench.times(20)):
            await driver.stop_sandboxes()
            if bench.sandbox == "docker" and shutil.which("docker"):
                bares.append(seconds_to_run(bare, environment(driver.home)))
            trips.append(await driver.round_trip())
    if not bares:
        return [Figure("Cold round trip, p50", duration(median(trips)), "no slower than Docker")]
    return [within("Cold round trip, p50", median(trips), 2.5, median(bares), "a bare `docker run`")]


async def throughput(bench: Bench) -> list[Figure]:
    texts = [f"message {number}" for number in range(MESSAGES)]
    async with running(bench.new_home()) as driver:

        async def all_at_once(chat: str) -> None:
            await driver.converse(chat, texts)

        async def one_by_one(chat: str) -> None:
            for text in texts:
                await driver.converse(chat, [text])

        chats = await driver.warm(SESSIONS)
        rates: dict[object, list[float]] = {all_at_once: [], one_by_one: []}
        for _, talk in itertools.product(range(bench.times(9)), (all_at_once, one_by_one)):
            began = time.perf_counter()
            await asyncio.gather(*map(talk, chats))
            rates[talk].append(SESSIONS * MESSAGES / (time.perf_counter() - began))
    name = f"{SESSIONS} warm sessions x {MESSAGES} messages"
    burst, lockstep = median(rates[all_at_once]), median(rates[one_by_one])
    return [
        Figure(name, f"{burst:.0f} messages/s", "500 messages/s", burst >= 500),
        Figure(f"{name}, each after the last reply", f"{lockstep:.0f} messages/s"),
    ]


async def backlog(bench: Bench) -> list[Figure]:
    runs = []
    async with running(bench.new_home()) as driver:
        await driver.round_trip()
        for _ in range(bench.times(9)):
            await driver.stop_sandboxes()
            runs.append(await driver.converse("bench", [f"message {number}" for number in range(50)]))
    return [
        Figure("Backlog of 50, sandbox stopped", duration(median(runs)), "1 s, in order", median(runs) < 1)
    ]


async def commands(bench: Bench) -> list[Figure]:
    berth = str(Path(sys.executable).with_name("berth"))
    lines = {
        "python": [sys.executable, "-c", "pass"],
        "--help": [berth, "--help"],
        "status": [berth, "status"],
    }
    runs: dict[str, list[float]] = {name: [] for name in lines}
    async with running(bench.new_home()) as driver:
        for _, name in itertools.product(range(bench.times(30)), lines):
            runs[name].append(seconds_to_run(lines[name], environment(driver.home)))
    python = median(runs.pop("python"))
    return [within(f"`berth {name}`", median(runs[name]), 12, python, "`python -c pass`") for name in runs]


def seconds_to_run(command: Sequence[str], variables: Mapping[str, str]) -> float:
    began = time.perf_counter()
    subprocess.run(command, env=variables, stdout=subprocess.DEVNULL, check=True)
    return time.perf_counter() - began
