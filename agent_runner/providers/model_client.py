"""The runner's end of the model call."""

from collections.abc import Callable

from agent_runner.context.transcript import Transcript
from agent_runner.protocol.codec import decode_any, encode
from agent_runner.protocol.link import Link, Tunnel
from agent_runner.protocol.model import (
    MODEL_SERVICE,
    Completed,
    Failed,
    ModelEvent,
    ModelRequest,
    Preamble,
    Restart,
    TextDelta,
)


class ModelClient:
    """Keeps one tunnel open, and sends only what the gateway does not have yet."""

    def __init__(self, link: Link) -> None:
        self._link = link
        self._tunnel: Tunnel | None = None
        self._preamble: Preamble | None = None
        self._window: tuple[int, int] | None = None  # the transcript's revision, and the first entry sent
        self._sent = 0

    async def call(
        self,
        preamble: Preamble,
        transcript: Transcript,
        start: int,
        on_progress: Callable[[TextDelta | Restart], None],
    ) -> Completed | Failed:
        """Ask the model to continue `transcript.entries[start:]`."""
        tunnel = self._tunnel = self._tunnel or self._link.open(MODEL_SERVICE)
        window = (transcript.revision, start)
        keep = self._sent if window == self._window else 0
        entries = tuple(transcript.entries[start + keep :])
        request = ModelRequest(keep, entries, None if preamble == self._preamble else preamble)
        self._preamble, self._window, self._sent = preamble, window, keep + len(entries)
        try:
            await tunnel.write_line(encode(request))
            while True:
                event: ModelEvent = decode_any(ModelEvent, await tunnel.read_line())
                if isinstance(event, Failed):
                    self._hang_up(tunnel)
                if isinstance(event, Completed | Failed):
                    return event
                on_progress(event)
        except BaseException:
            self._hang_up(tunnel)
            raise

    def _hang_up(self, tunnel: Tunnel) -> None:
        tunnel.close()
        self._tunnel = self._preamble = self._window = None
