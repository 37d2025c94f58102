"""The sandbox's image: named by its content, and built when it is missing."""

import asyncio
import collections
import contextlib
import hashlib
import io
import tarfile
import threading
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from host.sandboxes.docker.shapes import BuildLine, BuildPlan
from host.sandboxes.docker.threads import in_thread
from host.sandboxes.sandbox import Progress, SandboxError

if TYPE_CHECKING:
    from host.sandboxes.docker.engine import Engine

SILENCE_SECONDS = 45.0  # a pull reports all the time, and each step of the build takes a few seconds
LINES_QUOTED = 4
LINES_KEPT = 40


class BuildFailed(Exception):
    def __init__(self, cause: str, output: Sequence[str] = ()) -> None:
        super().__init__(cause)
        self.cause = cause
        self.output = output


def read_source(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise SandboxError(f"Cannot read {path}: {error.strerror}. Install Berth again.") from None


def archive(files: Mapping[str, bytes]) -> bytes:
    context = io.BytesIO()
    with tarfile.open(fileobj=context, mode="w") as tar:
        for name, content in sorted(files.items()):
            entry = tarfile.TarInfo(name)
            entry.size = len(content)
            tar.addfile(entry, io.BytesIO(content))
    return context.getvalue()


@dataclass(frozen=True)
class Recipe:
    base: str
    context: bytes  # a tar file, the same for the same content

    @classmethod
    def of(cls, base: str, dockerfile: Path, package: Path) -> "Recipe":
        sources = {f"{package.name}/{path.relative_to(package)}": path for path in package.rglob("*.py")}
        sources["Dockerfile"] = dockerfile
        return cls(base, archive({name: read_source(path) for name, path in sources.items()}))

    @property
    def tag(self) -> str:
        return f"berth-agent:{hashlib.sha256(self.base.encode() + self.context).hexdigest()[:16]}"

    def plan(self, silence_seconds: float) -> BuildPlan:
        return BuildPlan(self.context, self.tag, silence_seconds, arguments={"BASE": self.base})


async def follow(engine: "Engine", plan: BuildPlan, progress: Progress, seconds: float | None = None) -> None:
    """Run a build to its end, or raise BuildFailed."""
    loop = asyncio.get_running_loop()
    lines: asyncio.Queue[BuildLine | None] = asyncio.Queue()
    abandoned = threading.Event()

    def pump() -> None:
        with contextlib.closing(engine.build(plan)) as build:
            for line in build:
                if abandoned.is_set():
                    return
                loop.call_soon_threadsafe(lines.put_nowait, line)

    async def next_line() -> BuildLine | None:
        async with asyncio.timeout(plan.silence_seconds):  # Python 3.11's wait_for can swallow a cancel
            return await lines.get()

    pumping = in_thread(pump)
    pumping.add_done_callback(lambda _: lines.put_nowait(None))
    recent: collections.deque[str] = collections.deque(maxlen=LINES_KEPT)
    try:
        async with asyncio.timeout(seconds) as whole:
            while line := await next_line():
                if line.failed:
                    raise BuildFailed(line.text, recent)
                if line.text:
                    recent.append(line.text)
                    progress(line.text)
            await pumping
    except TimeoutError:
        if whole.expired():
            raise BuildFailed(f"it took more than {seconds:g} seconds", recent) from None
        raise BuildFailed(f"nothing happened for {plan.silence_seconds:g} seconds", recent) from None
    finally:
        abandoned.set()
        pumping.cancel()


class Builder:
    """Runs one build at a time. It belongs to no caller, so one that gives up wastes nobody's wait."""

    def __init__(self, silence_seconds: float) -> None:
        self._silence_seconds = silence_seconds
        self._task: asyncio.Task[str | None] | None = None
        self._listeners: list[Progress] = []

    async def build(self, engine: "Engine", recipe: Recipe, progress: Progress) -> None:
        if self._task is None or self._task.done():
            self._task = asyncio.create_task(self._attempt(engine, recipe))
        task = self._task
        self._listeners.append(progress)
        try:
            await asyncio.wait([task])
        finally:
            self._listeners.remove(progress)
        if task.cancelled():
            raise SandboxError("The sandbox's image was not built, because Berth is stopping.")
        if fault := task.result():
            raise SandboxError(fault)

    async def close(self) -> None:
        if self._task and self._task.cancel():
            await asyncio.wait([self._task])

    async def _attempt(self, engine: "Engine", recipe: Recipe) -> str | None:
        """Return what went wrong. It is not raised, since every caller may have left by then."""
        try:
            if not await in_thread(lambda: engine.has_image(recipe.tag)):  # a build may have just ended
                self._tell(f"Building the sandbox's image from {recipe.base}. This is needed once.")
                await follow(engine, recipe.plan(self._silence_seconds), self._tell)
        except BuildFailed as failure:
            return _explained(recipe, failure)
        except SandboxError as error:
            return str(error)
        return None

    def _tell(self, text: str) -> None:
        for listener in dict.fromkeys(self._listeners):  # many sessions may wait with the same one
            listener(text)


def _explained(recipe: Recipe, failure: BuildFailed) -> str:
    cause = " | ".join([*list(failure.output)[-LINES_QUOTED:], failure.cause])
    return (
        f"The sandbox's image did not build: {cause.rstrip('.')}. Check that `docker pull {recipe.base}` "
        "works, or set `base_image` under [docker] in config.toml to an image with Python 3.11 or later."
    )
