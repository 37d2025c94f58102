"""The proof that a node shares a folder with the host well enough to keep mailboxes in it."""

import asyncio
import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Literal, NamedTuple

from agent_runner.protocol.codec import encode
from agent_runner.protocol.link import ByteStream
from agent_runner.protocol.probe import NO, YES, Hand, Move
from host.sandboxes.docker.threads import in_thread
from host.sandboxes.installing import readable
from host.sandboxes.sandbox import SandboxError

PROBE = ("-m", "agent_runner.probe")
PROOF_SECONDS = 30
FILE, JOURNAL, LATE = "file", "journal", "late"

SHARING = "It is not the same folder, or cannot be written. Mount the shared file system at the same path."
LOCKS = "Locks do not cross it. Use a file system with POSIX locks, such as NFS 4 without `local_lock`."
VISIBILITY = "Changes are not seen at once. Mount it without caches: on NFS, `lookupcache=none,actimeo=0`."
FENCING = (
    "A mount does not follow its folder's renaming, so a lost sandbox could not be fenced off. Use NFS 4."
)

Side = Literal["host", "node"]
BOTH_WAYS: tuple[tuple[Side, Side], ...] = (("host", "node"), ("node", "host"))


class Step(NamedTuple):
    side: Side
    move: Move
    expected: str
    fault: str


def steps() -> Iterator[Step]:
    yield Step("host", Move("create", FILE), YES, SHARING)
    yield Step("node", Move("find", FILE), YES, SHARING)
    for one, other in BOTH_WAYS:
        yield Step(one, Move("lock", FILE), YES, LOCKS)
        yield Step(other, Move("lock", FILE), NO, LOCKS)
        yield Step(one, Move("unlock", FILE), YES, LOCKS)
    # Twice, so that each side has something stale to remember. The size never changes, as a page's does not.
    for number, (one, other) in enumerate(BOTH_WAYS * 2):
        text = f"version {number}"
        for side, move, expected in (
            (one, Move("write", FILE, text), YES),
            (other, Move("read", FILE), text),
        ):
            yield Step(side, Move("lock", FILE), YES, LOCKS)
            yield Step(side, move, expected, VISIBILITY)
            yield Step(side, Move("unlock", FILE), YES, LOCKS)
        # Whether a journal exists decides whether a commit happened.
        yield Step(other, Move("find", JOURNAL), NO, VISIBILITY)
        yield Step(one, Move("create", JOURNAL), YES, SHARING)
        yield Step(other, Move("find", JOURNAL), YES, VISIBILITY)
        yield Step(one, Move("delete", JOURNAL), YES, SHARING)
        yield Step(other, Move("find", JOURNAL), NO, VISIBILITY)


async def prove(probe: ByteStream, folder: Path) -> None:
    """`probe` runs PROBE, with `folder` as its out/. Raise SandboxError with what does not hold."""

    async def make(side: Side, move: Move) -> str:
        if side == "host":
            return await in_thread(lambda: hand.make(move))
        probe.write(encode(move).encode() + b"\n")
        line = b""
        while not line.endswith(b"\n"):
            if not (data := await probe.read()):
                raise SandboxError("The probe ended early.")
            line = (line + data)[-1000:]
        return readable(line.decode(errors="replace"))

    try:
        with contextlib.closing(Hand(folder)) as hand:
            async with asyncio.timeout(PROOF_SECONDS):
                for side, move, expected, fault in steps():
                    if (answer := await make(side, move)) != expected:
                        raise SandboxError(f"{fault} (To `{move.verb}`, the {side} said {answer!r}.)")
                await in_thread(lambda: _swap(folder))
                await make("node", Move("create", LATE))
                if await make("host", Move("find", LATE)) != NO:
                    raise SandboxError(FENCING)
    except TimeoutError:
        raise SandboxError(f"The probe took over {PROOF_SECONDS} s. Check the mount.") from None


def _swap(folder: Path) -> None:
    folder.rename(folder.with_name("fenced"))
    folder.mkdir()
    folder.chmod(0o777)
