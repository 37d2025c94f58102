"""Joining a tunnel to a socket or to a process's pipes. Neither side can make the other hold more than a window."""

import asyncio
import contextlib

from agent_runner.protocol.link import WINDOW_BYTES, Tunnel


async def splice(tunnel: Tunnel, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    """Copy both ways until one side ends, then close both. What the tunnel had already brought is still written."""

    async def into_tunnel() -> None:
        with contextlib.suppress(OSError):
            while data := await reader.read(WINDOW_BYTES // 2):
                await tunnel.write(data)
        tunnel.close()

    try:
        async with asyncio.TaskGroup() as group:
            sending = group.create_task(into_tunnel())
            with contextlib.suppress(OSError):
                while data := await tunnel.read():
                    writer.write(data)
                    await writer.drain()
            sending.cancel()
    finally:
        tunnel.close()
        writer.close()
