"""The host's end of one tether's connection."""

import asyncio
from collections.abc import Callable
from typing import cast

from agent_runner.protocol.codec import ShapeError, decode
from agent_runner.protocol.tether import BadFrame, Ended, Hello, Kind, Unpacker, pack
from host.sandboxes.stream import Stdio

HELLO_SECONDS = 10
PINGS_PER_SILENCE = 3


class Line(asyncio.Protocol):
    def __init__(self, admit: Callable[["Line", Hello], bool], silence_seconds: float) -> None:
        self.stdio = Stdio()
        self.hello: Hello | None = None
        self.ended: Ended | None = None
        self.is_lost = False  # it broke or fell silent, and the tether did not say why
        self._admit = admit
        self._silence_seconds = silence_seconds
        self._unpacker = Unpacker()
        self._unanswered = 0
        self._is_over = False
        self._transport: asyncio.Transport
        self._timer: asyncio.TimerHandle

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self.stdio.connect(self._transport, self._transport)
        self._timer = asyncio.get_running_loop().call_later(HELLO_SECONDS, self.hang_up)

    def data_received(self, data: bytes) -> None:
        self._unanswered = 0
        try:
            for kind, payload in self._unpacker.feed(data):
                if not self._is_over:
                    self._take(kind, payload)
        except (BadFrame, ShapeError) as error:
            self.hang_up(f"Its tether sent {error}.")

    def connection_lost(self, exc: Exception | None) -> None:
        self._lose("Its link broke.")

    def send(self, kind: Kind, payload: bytes = b"") -> None:
        self.stdio.write(pack(kind, payload))

    def hang_up(self, fault: str = "") -> None:
        """Nothing that the sandbox says from now on is heard, and it hears no more pings."""
        if not self._is_over:
            self._is_over = True
            self._timer.cancel()
            self.stdio.end(fault)
            self._transport.abort()

    def _take(self, kind: Kind, payload: bytes) -> None:
        if self.hello is None:
            self.hello = decode(Hello, payload)
            if kind is Kind.HELLO and self._admit(self, self.hello):
                self._timer.cancel()
                self._ping()
            else:
                self.hang_up()
        elif kind is Kind.DATA:
            self.stdio.take_stdout(payload)
        elif kind is Kind.STDERR:
            self.stdio.take_stderr(payload)
        elif kind is Kind.ENDED:
            self.ended = decode(Ended, payload)
            self.hang_up()

    def _ping(self) -> None:
        """Pings are counted, and not seconds, so that a pause of the host's own condemns no link."""
        if self._unanswered >= PINGS_PER_SILENCE:
            self._lose(f"Its node was silent for {self._silence_seconds:g} s.")
            return
        self._unanswered += 1
        self.send(Kind.PING)
        pause = self._silence_seconds / PINGS_PER_SILENCE
        self._timer = asyncio.get_running_loop().call_later(pause, self._ping)

    def _lose(self, fault: str) -> None:
        if not self._is_over:
            self.is_lost = not self.stdio.ended
            self.hang_up(fault)
