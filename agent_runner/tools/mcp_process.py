"""An MCP server's process, joined to its tunnel."""

import asyncio
import contextlib
import os
import signal
from pathlib import Path

from agent_runner.commands import Finished, Output
from agent_runner.protocol.link import Tunnel
from agent_runner.protocol.pumps import splice
from agent_runner.protocol.signals import McpLaunch

GRACE_SECONDS = 1  # between the end of its input and SIGKILL
LAST_CHARACTERS = 500  # of its stderr


async def run_process(launch: McpLaunch, tunnel: Tunnel, workspace: Path) -> str:
    """Run it until it or the tunnel ends. Return what there is to say about its end."""
    reading, writing = os.pipe()
    errors = Output(reading, None)
    try:
        process = await asyncio.create_subprocess_exec(
            *launch.command,
            stdin=asyncio.subprocess.PIPE,
            stdout=asyncio.subprocess.PIPE,
            stderr=writing,
            cwd=workspace,
            env=os.environ | launch.env,
            start_new_session=True,
        )
    except OSError as error:
        tunnel.close()
        return f"Its command cannot be run: {error}. Check `command`, and the agent's packages."
    finally:
        os.close(writing)

    assert process.stdout
    assert process.stdin
    try:
        await splice(tunnel, process.stdout, process.stdin)
        await _await_end(process)
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)  # its children too

    code = process.returncode
    if code is None:  # on a busy machine it may have ended by itself, and the news be still on its way
        await _await_end(process)
        code = None if process.returncode == -signal.SIGKILL else process.returncode
    end = Finished(code, errors.text()[-LAST_CHARACTERS:])
    status = f"Its process ended: {end.ending}." if end.status else ""
    return f"{status} Its last output: {end.output}".strip() if end.output else status


async def _await_end(process: asyncio.subprocess.Process) -> None:
    with contextlib.suppress(TimeoutError):
        await asyncio.wait_for(process.wait(), GRACE_SECONDS)
