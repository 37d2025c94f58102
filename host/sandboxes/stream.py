"""The host's end of a sandbox's stdin, stdout and stderr, in bounded memory."""

import asyncio
from collections.abc import Callable

READ_BYTES = 64 * 1024
MAX_UNSENT_BYTES = 24 * 1024 * 1024  # above a full window in each of the link's tunnels
MAX_STDERR_BYTES = 16 * 1024 * 1024  # a runner prints only tracebacks, and a flood takes the host's time
TAIL_BYTES = 2000

STOPPED = "It was stopped."


class Receiver(asyncio.Protocol):
    """Passes on what a pipe or a socket delivers."""

    def __init__(self, on_data: Callable[[bytes], None], on_end: Callable[[], None] | None = None) -> None:
        self.closed = asyncio.Event()
        self._on_data = on_data
        self._on_end = on_end

    def data_received(self, data: bytes) -> None:
        self._on_data(data)

    def connection_lost(self, exc: Exception | None) -> None:
        self.closed.set()
        if self._on_end:
            self._on_end()


class Stdio:
    """A ByteStream, and the last of stderr. Its owner feeds it, and closes the transports."""

    def __init__(self) -> None:
        self.ended = False
        self._output = asyncio.StreamReader(READ_BYTES)
        self._reading: asyncio.ReadTransport | None = None
        self._writing: asyncio.WriteTransport | None = None
        self._tail = b""
        self._stderr_bytes = 0
        self._fault = ""

    def connect(self, reading: asyncio.ReadTransport, writing: asyncio.WriteTransport) -> None:
        self._reading = reading
        self._writing = writing
        self._output.set_transport(reading)  # which it pauses while too much is unread

    async def read(self) -> bytes:
        return await self._output.read(READ_BYTES)

    def write(self, data: bytes) -> None:
        if self.ended or self._writing is None or self._writing.is_closing():
            return
        if self._writing.get_write_buffer_size() + len(data) > MAX_UNSENT_BYTES:
            self.end("It stopped reading its link.")
        else:
            self._writing.write(data)

    def take_stdout(self, data: bytes) -> None:
        if not self.ended:
            self._output.feed_data(data)

    def take_stderr(self, data: bytes) -> None:
        self._tail = (self._tail + data[-TAIL_BYTES:])[-TAIL_BYTES:]
        self._stderr_bytes += len(data)
        if self._stderr_bytes > MAX_STDERR_BYTES:
            self.end("It flooded its stderr.")

    def end(self, fault: str = "") -> None:
        """End the stream. What has arrived can still be read, and later output is dropped."""
        if self.ended:
            return
        self.ended = True
        self._fault = fault
        self._output.feed_eof()
        if self._reading:
            self._reading.resume_reading()  # an engine does not finish a container whose output is held up

    def report(self, ending: str) -> str:
        """`ending`, and what the streams add to it. An admin's terminal shows it, so it has no escapes."""
        text = self._tail.decode(errors="replace").strip()
        tail = "".join(each if each.isprintable() or each == "\n" else " " for each in text)
        return " ".join(filter(None, (self._fault, ending, tail and f"Its last output: {tail}")))


def describe_exit(status: int) -> str:
    """`status` is negative for a signal, as in `subprocess`, or 128 above it, as an init passes it on."""
    if status < 0 or 128 < status <= 128 + 64:
        return f"It was killed by signal {-status if status < 0 else status - 128}."
    return f"It ended with exit status {status}."
