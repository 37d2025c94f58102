"""The least that a durable round trip can cost on this machine.

Two bare processes make its four synced commits, in the journal modes that Berth uses, and ring over a pipe:
intake and inbound.db by the host, outbound.db by the runner, and the outbox by the host.
"""

import contextlib
import os
import sqlite3
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

from agent_runner.protocol.mailbox import WRITER_PRAGMAS

CENTRAL_PRAGMAS = "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;"
WRITE = "INSERT INTO messages VALUES (?)"
READ = "SELECT text FROM messages ORDER BY rowid DESC LIMIT 1"


def connect(path: Path, pragmas: str = WRITER_PRAGMAS) -> sqlite3.Connection:
    database = sqlite3.connect(path, isolation_level=None)
    database.executescript(f"{pragmas} CREATE TABLE IF NOT EXISTS messages (text);")
    return database


def round_trips(folder: Path) -> Iterator[float]:
    """Yield the seconds that each round trip takes, for as long as they are asked for."""
    folder.mkdir()
    with contextlib.ExitStack() as stack:
        central = stack.enter_context(contextlib.closing(connect(folder / "central.db", CENTRAL_PRAGMAS)))
        inbound = stack.enter_context(contextlib.closing(connect(folder / "inbound.db")))
        outbound = stack.enter_context(contextlib.closing(connect(folder / "outbound.db")))
        command = [sys.executable, "-m", "benchmarks.floor", str(folder)]
        runner = stack.enter_context(
            subprocess.Popen(command, 0, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        )
        assert runner.stdin is not None
        assert runner.stdout is not None
        while True:
            began = time.perf_counter()
            central.execute(WRITE, ("hello",))
            inbound.execute(WRITE, ("hello",))
            runner.stdin.write(b"!")
            runner.stdout.read(1)
            central.execute(WRITE, outbound.execute(READ).fetchall()[0])
            yield time.perf_counter() - began


def answer(folder: Path) -> None:
    inbound, outbound = connect(folder / "inbound.db"), connect(folder / "outbound.db")
    while os.read(0, 1):
        outbound.execute(WRITE, inbound.execute(READ).fetchall()[0])
        os.write(1, b"!")


if __name__ == "__main__":
    answer(Path(sys.argv[1]))
