import asyncio
import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from agent_runner.protocol import link
from agent_runner.protocol.link import Frame, FrameParser, Kind, Link, LinkError, TunnelClosed

frames = st.builds(Frame, st.sampled_from(Kind), st.integers(0, 3), st.binary(max_size=20))


class Wire:
    """One end of a stream in memory."""

    def __init__(self, *arriving):
        self.incoming = asyncio.Queue()
        self.other = None
        self.written = 0
        for data in arriving:
            self.incoming.put_nowait(data)

    async def read(self):
        return await self.incoming.get()

    def write(self, data):
        self.written += len(data)
        if self.other:
            self.other.incoming.put_nowait(data)


class Pair:
    def __init__(self):
        self.runner_wire, self.host_wire = Wire(), Wire()
        self.runner_wire.other, self.host_wire.other = self.host_wire, self.runner_wire
        self.signals, self.tunnels = asyncio.Queue(), asyncio.Queue()
        self.runner = Link(self.runner_wire, lambda _: None)
        self.host = Link(self.host_wire, self.signals.put_nowait, self.tunnels.put_nowait)


@pytest.fixture
async def pair():
    pair = Pair()
    running = asyncio.gather(pair.runner.run(), pair.host.run())
    yield pair
    pair.runner_wire.write(b"")
    pair.host_wire.write(b"")
    await running


@given(st.lists(frames), st.data())
def test_frames_survive_being_cut_anywhere(sent, data):
    stream = b"".join(frame.to_bytes() for frame in sent)
    cuts = sorted(data.draw(st.lists(st.integers(0, len(stream)))))
    parser = FrameParser()
    pieces = [stream[start:end] for start, end in zip([0, *cuts], [*cuts, len(stream)], strict=True)]
    assert [frame for piece in pieces for frame in parser.feed(piece)] == sent


@given(st.lists(frames.map(Frame.to_bytes) | st.binary(min_size=1, max_size=12)))
def test_any_bytes_end_in_nothing_worse_than_a_link_error_with_all_tunnels_closed(pieces):
    async def receive():
        tunnels = []
        with contextlib.suppress(LinkError):
            await Link(Wire(*pieces, b""), lambda _: None, tunnels.append).run()
        assert all(tunnel.closed.is_set() for tunnel in tunnels)

    asyncio.run(receive())


async def test_an_unread_download_waits_at_its_sender_and_a_ring_passes_it(pair):
    payload = bytes(range(256)) * 16_384
    sending = pair.runner.open("bulk")
    upload = asyncio.create_task(sending.write(payload))
    receiving = await pair.tunnels.get()
    pair.runner.signal("ring")
    assert await pair.signals.get() == b"ring"
    assert pair.runner_wire.written < link.WINDOW_BYTES + 1024
    assert not upload.done()

    received = b""
    while len(received) < len(payload):
        received += await receiving.read()
    await upload
    assert received == payload


async def test_what_was_sent_before_a_close_can_still_be_read(pair):
    sending = pair.runner.open("lines")
    await sending.write_line("last words")
    sending.close()
    receiving = await pair.tunnels.get()
    await receiving.closed.wait()
    assert await receiving.read_line() == b"last words"
    with pytest.raises(TunnelClosed):
        await receiving.read_line()
    with pytest.raises(TunnelClosed):
        await receiving.write(b"too late")


async def test_an_endless_line_is_refused(pair):
    writing = asyncio.create_task(pair.runner.open("lines").write(b"x" * (link.MAX_LINE_BYTES * 2)))
    receiving = await pair.tunnels.get()
    with pytest.raises(LinkError, match="is over"):
        await receiving.read_line()
    receiving.close()
    with pytest.raises(TunnelClosed):
        await writing


@pytest.mark.parametrize(
    ("sent", "fault"),
    [
        ([b"Traceback (most recent call last)"], "not a frame"),
        ([link.HEADER.pack(Kind.SIGNAL, 0, 2**31)], "over the limit"),
        ([Frame(Kind.OPEN, 1, b"a"), Frame(Kind.DATA, 1, bytes(link.WINDOW_BYTES + 1))], "window"),
        ([Frame(Kind.OPEN, number, b"a") for number in range(link.MAX_TUNNELS + 1)], "tunnels are open"),
    ],
)
async def test_breaking_the_rules_ends_the_link(sent, fault):
    wire = Wire(*(piece.to_bytes() if isinstance(piece, Frame) else piece for piece in sent), b"")
    with pytest.raises(LinkError, match=fault):
        await Link(wire, lambda _: None, lambda _: None).run()
