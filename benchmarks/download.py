"""A large download through one session's link, while another session talks."""

import asyncio
import json
import shlex
import sys
import time
from statistics import median

from benchmarks.driver import Bench, Driver, running
from benchmarks.figures import Figure, duration, percentile
from benchmarks.processes import resident_mib

MEGABYTES = 100
SERVER = """
import functools, http.server as h, sys
h.SimpleHTTPRequestHandler.log_message = lambda *_: None
server = h.HTTPServer(("127.0.0.1", 0), functools.partial(h.SimpleHTTPRequestHandler, directory=sys.argv[1]))
print(server.server_port, flush=True)
server.serve_forever()
"""
CLIENT = """
import sys, urllib.request
answer = urllib.request.urlopen(sys.argv[1])
print(sum(map(len, iter(lambda: answer.read(1 << 18), b""))))
"""


async def download(bench: Bench) -> list[Figure]:
    if bench.sandbox == "process":
        return [Figure("Download through the link", "this sandbox has no proxy")]
    folder, size = bench.new_path(), bench.times(MEGABYTES) * 1_000_000
    folder.mkdir()
    with (folder / "large").open("wb") as file:
        file.truncate(size)
    server = await asyncio.create_subprocess_exec(
        sys.executable, "-c", SERVER, folder, stdout=asyncio.subprocess.PIPE
    )
    try:
        assert server.stdout
        address = f"127.0.0.1:{int(await server.stdout.readline())}"
        async with running(bench.new_home()) as driver:
            await driver.call("PATCH", "agents/main/egress", {"allow": [address], "private": True})
            return await _measure(bench, driver, f"http://{address}/large", size)
    finally:
        server.terminate()
        await server.wait()


async def _measure(bench: Bench, driver: Driver, url: str, size: int) -> list[Figure]:
    async def fetch() -> float:
        began, command = (
            time.perf_counter(),
            shlex.join(["env", "-u", "no_proxy", "-u", "NO_PROXY", "python3", "-c", CLIENT, url]),
        )
        body = {"id": f"at{began}", "text": f"tool shell {json.dumps({'command': command})}"}
        after = (await driver.call("POST", "chats/loader/messages", body))["n"]
        (reply,) = (await driver.call("GET", f"chats/loader/messages?after={after}&wait=300"))["messages"]
        if reply["text"] != str(size):
            raise RuntimeError(f"The download failed: {reply['text'][:300]}")
        return time.perf_counter() - began

    await driver.round_trip("loader")
    calm = [await driver.round_trip() for _ in range(bench.times(300))][1:]
    before = peak = resident_mib(driver.pid)
    busy, downloads = [], []
    for _ in range(bench.times(5)):
        fetching = asyncio.create_task(fetch())
        while not fetching.done():
            busy.append(await driver.round_trip())
            peak = max(peak, resident_mib(driver.pid))
        downloads.append(fetching.result())

    def spread(trips: list[float]) -> str:
        return f"p50 {duration(median(trips))}, p99 {duration(percentile(trips, 0.99))}"

    return [
        Figure(f"Download of {size // 1_000_000} MB through the link", duration(median(downloads))),
        Figure("Another session's round trip meanwhile", f"{spread(busy)}; before, {spread(calm)}"),
        Figure("Growth of the host's memory meanwhile", f"{peak - before:.1f} MiB"),
    ]
