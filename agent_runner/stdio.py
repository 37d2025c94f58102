"""The runner's end of the link: its stdin and stdout."""

import asyncio
import contextlib
import os
from collections.abc import AsyncIterator

READ_BYTES = 64 * 1024


class PipeStream:
    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.WriteTransport) -> None:
        self._reader = reader
        self._writer = writer

    async def read(self) -> bytes:
        try:
            return await self._reader.read(READ_BYTES)
        except OSError:
            return b""

    def write(self, data: bytes) -> None:
        if not self._writer.is_closing():
            self._writer.write(data)


@contextlib.asynccontextmanager
async def take_stdio() -> AsyncIterator[PipeStream]:
    """Move the link to descriptors that no child inherits, so that a stray print lands on stderr."""
    incoming, outgoing = os.dup(0), os.dup(1)
    nothing = os.open(os.devnull, os.O_RDONLY)
    os.dup2(nothing, 0)
    os.close(nothing)
    os.dup2(2, 1)

    loop = asyncio.get_running_loop()
    reader = asyncio.StreamReader()
    reading, _ = await loop.connect_read_pipe(
        lambda: asyncio.StreamReaderProtocol(reader), os.fdopen(incoming, "rb", buffering=0)
    )
    writing, _ = await loop.connect_write_pipe(asyncio.Protocol, os.fdopen(outgoing, "wb", buffering=0))
    try:
        yield PipeStream(reader, writing)
    finally:
        reading.close()
        writing.close()
