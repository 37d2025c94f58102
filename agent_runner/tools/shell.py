"""The shell tool."""

import asyncio
import contextlib
import os
import shutil
import signal
from dataclasses import dataclass
from typing import Annotated

from agent_runner.tools.tool import MAX_OUTPUT_CHARACTERS, ToolContext, ToolError, tool

MAX_SECONDS = 1800
READ_BYTES = 64 * 1024
PIPE_READS = 16  # enough to empty the largest pipe, and a bound when a background job keeps filling it


@dataclass(frozen=True)
class Shell:
    command: Annotated[str, "A bash command line."]
    timeout: Annotated[float, f"Seconds after which it is killed, at most {MAX_SECONDS}."] = 120


@tool(needs_isolation=True, repeatable=False)
async def shell(arguments: Shell, context: ToolContext) -> str:
    """Run a command in your sandbox, starting in your working folder, and return its output."""
    if not 0 < arguments.timeout <= MAX_SECONDS:
        raise ToolError(f"timeout must be above 0 and at most {MAX_SECONDS} seconds.")
    reading, writing = os.pipe()
    output = Output(reading)
    try:
        process = await asyncio.create_subprocess_exec(
            *(shutil.which("bash") or "/bin/sh", "-c", arguments.command),
            stdout=writing,
            stderr=writing,
            cwd=context.workspace,
            start_new_session=True,
        )
    finally:
        os.close(writing)
    try:
        status = await asyncio.wait_for(process.wait(), arguments.timeout)
    except TimeoutError:
        raise ToolError(f"Killed after {arguments.timeout:g} seconds.\n{output.text()}".rstrip()) from None
    finally:
        if process.returncode is None:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
    ending = f"[killed by signal {-status}]" if status < 0 else f"[exit status {status}]" if status else ""
    return "\n".join(filter(None, (output.text(), ending))) or "[no output]"


class Output:
    """Keeps the start and the end of what a command prints, in bounded memory.

    The command is over when the shell exits, not when the pipe closes: a background job may hold it open.
    The pipe is read until it does close, so that such a job is not killed by its next print.
    """

    def __init__(self, pipe: int) -> None:
        self._pipe: int | None = pipe
        self._kept = bytearray()
        self._dropped = 0
        os.set_blocking(pipe, False)
        asyncio.get_running_loop().add_reader(pipe, self._read)

    def text(self) -> str:
        self._read()
        half = MAX_OUTPUT_CHARACTERS // 2
        gap = f"\n[{self._dropped:,} bytes left out]\n".encode() if self._dropped else b""
        return (self._kept[:half] + gap + self._kept[half:]).decode(errors="replace").rstrip()

    def _read(self) -> None:
        for _ in range(PIPE_READS):
            if self._pipe is None:
                return
            try:
                data = os.read(self._pipe, READ_BYTES)
            except BlockingIOError:
                return
            if not data:
                asyncio.get_running_loop().remove_reader(self._pipe)
                os.close(self._pipe)
                self._pipe = None
            self._kept += data
            if (excess := len(self._kept) - MAX_OUTPUT_CHARACTERS) > 0:
                del self._kept[MAX_OUTPUT_CHARACTERS // 2 : MAX_OUTPUT_CHARACTERS // 2 + excess]
                self._dropped += excess
