"""What a relay adds to a round trip."""

import asyncio
import contextlib
import itertools
import os
import re
import ssl
from collections.abc import AsyncIterator
from pathlib import Path
from statistics import median
from typing import Any

import aiohttp

from benchmarks import floor
from benchmarks.driver import BERTH, Bench, Driver, environment, running
from benchmarks.figures import Figure, duration, within

PASSWORD = "for the benchmark"


class RelayDriver(Driver):
    """As `berth --remote` does, it sends each message by way of the relay's buffer, and so through its commits."""

    async def call(self, method: str, path: str, body: object = None) -> Any:
        headers = {"Berth-Request-Id": os.urandom(8).hex()} if method == "POST" else {}
        async with self._http.request(
            method, f"/machines/bench/v1/{path}", json=body, headers=headers
        ) as response:
            response.raise_for_status()
            return await response.json()


async def relay(bench: Bench) -> list[Figure]:
    """All is on loopback, so a real network adds its own delay. The three take turns, to meet the same disk."""
    floor_trips = floor.round_trips(bench.new_path())
    floors: list[float] = []
    direct: list[float] = []
    relayed: list[float] = []
    async with running(bench.new_home()) as host, through_a_relay(bench.new_path(), host) as client:
        await client.round_trip()
        for _ in range(bench.times(10)):
            floors += itertools.islice(floor_trips, 50)
            direct += [await host.round_trip() for _ in range(50)]
            relayed += [await client.round_trip() for _ in range(50)]
    return [
        Figure(
            "Round trip through a relay, p50",
            f"{duration(median(relayed))}, direct {duration(median(direct))}",
        ),
        within(
            "Added by the relay, p50", median(relayed) - median(direct), 5, median(floors), "the floor's p50"
        ),
    ]


@contextlib.asynccontextmanager
async def through_a_relay(home: Path, host: Driver) -> AsyncIterator[Driver]:
    async def start(*arguments: str) -> asyncio.subprocess.Process:
        pipe = asyncio.subprocess.PIPE
        return await asyncio.create_subprocess_exec(
            *BERTH, "relay", *arguments, env=environment(home), stdin=pipe, stdout=pipe, stderr=pipe
        )

    await (await start("account", "add", "bench")).communicate(PASSWORD.encode())
    code, _ = await (await start("machine", "add", "bench", "--owner", "bench")).communicate()
    process = await start("serve", "--port", "0", "--tunnel-port", "0")
    try:
        assert process.stderr is not None
        if not (ready := re.search(rb"port (\d+),", line := await process.stderr.readline())):
            raise RuntimeError(f"The relay did not start: {line.decode()}")
        url, authority = f"https://127.0.0.1:{int(ready[1])}", (home / "relay" / "ca.pem").read_text()
        await host.call("PUT", "relay", {"url": url, "code": code.decode(), "ca": authority})
        while not (await host.call("GET", "relay"))["connected"]:
            await asyncio.sleep(0.01)
        connector = aiohttp.TCPConnector(ssl=ssl.create_default_context(cadata=authority))
        async with aiohttp.ClientSession(url, connector=connector) as http:
            async with http.post("/v1/login", json={"account": "bench", "password": PASSWORD}) as response:
                http.headers["Authorization"] = f"Bearer {(await response.json())['access_token']}"
            yield RelayDriver(home, process.pid, http)
    finally:
        with contextlib.suppress(ProcessLookupError):
            process.terminate()
        await process.communicate()
