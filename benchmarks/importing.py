"""How long an import from NanoClaw takes, and how long the host keeps others waiting meanwhile."""

import asyncio
import contextlib
import random
import sqlite3
import time
from pathlib import Path

from agent_runner.protocol.messages import timestamp
from benchmarks.driver import Bench, running
from benchmarks.figures import Figure, duration

MESSAGES = 100_000
CHATS = 10


async def importing(bench: Bench) -> list[Figure]:
    count, source, figures = bench.times(MESSAGES), bench.new_path(), []
    _make_source(source, count)
    async with running(bench.new_home()) as driver:
        for label, expected in ((f"Import of {count:,} messages", count), ("The same import again", 0)):
            began, waits = time.perf_counter(), []
            async with asyncio.TaskGroup() as group:
                report = group.create_task(driver.call("POST", "imports/nanoclaw", {"path": str(source)}))
                while not report.done():
                    asked = time.perf_counter()
                    await driver.call("GET", "roles")
                    waits.append(time.perf_counter() - asked)
                    await asyncio.sleep(0.02)
            assert report.result()["carried"]["messages"] == expected
            waits.sort()
            others = f"p50 {duration(waits[len(waits) // 2])}, worst {duration(waits[-1])}"
            result = f"{duration(time.perf_counter() - began)}; other calls {others}"
            figures.append(Figure(label, result, "no call waits 500 ms", waits[-1] < 0.5))
    return figures


def _make_source(root: Path, count: int) -> None:
    chance = random.Random(1)
    words = ["".join(chance.choices("abcdefghijklmnop", k=6)) for _ in range(5000)]
    (root / "store").mkdir(parents=True)
    with contextlib.closing(sqlite3.connect(root / "store" / "messages.db")) as database, database:
        database.execute("CREATE TABLE registered_groups (jid, folder)")
        database.execute("CREATE TABLE messages (id, chat_jid, sender, content, timestamp)")
        groups = [(f"tg:-{number + 1}", f"group{number}") for number in range(CHATS)]
        database.executemany("INSERT INTO registered_groups VALUES (?, ?)", groups)
        database.executemany(
            "INSERT INTO messages VALUES (?, ?, ?, ?, ?)",
            (
                (n, groups[n % CHATS][0], n % 37, " ".join(chance.choices(words, k=20)), timestamp(1.7e9 + n))
                for n in range(count)
            ),
        )
