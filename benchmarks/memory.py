"""Recall in a large space, and how rebuilding grows."""

import itertools
import json
import random
import time
from collections.abc import Callable
from statistics import median
from urllib.parse import urlencode

from benchmarks.driver import Bench, running
from benchmarks.figures import Figure, duration, percentile
from benchmarks.processes import cpu_seconds

RECORDS = 100_000
WORDS = 20_000
SPACES = {"@quarter": 4, "@half": 2, "@whole": 1}


def word(number: int) -> str:
    return "".join("bcdfghklmnprstvwz"[number // 17**place % 17] + "ao"[place % 2] for place in range(4))


def contacts(count: int) -> bytes:
    """Words are as unevenly common as in prose: the commonest is in most records."""
    dice, weights = random.Random(1), list(itertools.accumulate(1 / rank for rank in range(1, WORDS + 1)))
    notes = (" ".join(map(word, dice.choices(range(WORDS), cum_weights=weights, k=12))) for _ in range(count))
    lines = (f"Person {number},city{number % 500},{note}\n" for number, note in enumerate(notes))
    return ("name,city,note\n" + "".join(lines)).encode()


async def memory(bench: Bench) -> list[Figure]:
    """Through the API, with the ten best records and their provenance in each answer."""
    count, dice = bench.times(RECORDS), random.Random(2)
    queries: dict[str, Callable[[], dict[str, str]]] = {
        "a name": lambda: {"q": f"Person {dice.randrange(count)}"},
        "two words": lambda: {"q": f"{word(dice.randrange(10, 200))} {word(dice.randrange(200, WORDS))}"},
        "a field": lambda: {"where": json.dumps({"city": f"city{dice.randrange(500)}"})},
        "the commonest word": lambda: {"q": word(0)},
    }
    figures, rebuilds = [], []
    async with running(bench.new_home()) as driver:
        for space, share in SPACES.items():
            await driver.call("POST", "memory", {"name": space})
            began = time.perf_counter()
            await driver.call("POST", f"memory/{space}/import?table=contacts", contacts(count // share))
            imported, used = time.perf_counter(), cpu_seconds([driver.pid])
            await driver.call("POST", f"memory/{space}/rebuild")
            rebuilds.append(cpu_seconds([driver.pid]) - used)
        for name, make in queries.items():
            samples, used = [], cpu_seconds([driver.pid])
            for _ in range(bench.times(200)):
                path, asked = f"memory/@whole/records?limit=10&{urlencode(make())}", time.perf_counter()
                if not await driver.call("GET", path):
                    raise RuntimeError(f"{path} found nothing.")
                samples.append(time.perf_counter() - asked)
            result = f"{duration(median(samples))}, p95 {duration(percentile(samples, 0.95))}"
            result += f"; host CPU {duration((cpu_seconds([driver.pid]) - used) / len(samples))}"
            figures.append(
                Figure(f"Recall of {name} in {count:,} records, p50", result, "10 ms", median(samples) < 0.01)
            )
        size = max(path.stat().st_size for path in driver.home.glob("memory/*/space.db"))
    growth = rebuilds[-1] / rebuilds[0]
    times = f"{', '.join(f'{each:.1f} s' for each in rebuilds)}; {growth:.1f}x"
    return [
        *figures,
        Figure("Rebuild of a quarter, half and all, host CPU", times, "linear: 4x, within 5x", growth <= 5),
        Figure(f"Import of {count:,} records", f"{imported - began:.1f} s, {size / 2**20:.0f} MiB"),
    ]
