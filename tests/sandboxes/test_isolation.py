"""What an agent can and cannot do in the kinds that isolate it."""

import os
import socket
from pathlib import Path

import pytest

from host.sandboxes.layout import AGENT, MIB, RUNNER_PACKAGE
from tests.sandboxes.rig import LIMITS, Rig, read_to_end
from tests.support.sandboxes import ISOLATED_KINDS, SWARM

pytestmark = pytest.mark.parametrize("kind", [*ISOLATED_KINDS, SWARM])


async def test_the_agent_is_a_named_user_with_no_privileges_and_a_python(rig: Rig) -> None:
    seen = await rig.shell(
        "id -un; id -u; python3 -c 'import ssl, sqlite3; print(6 * 7)';"
        "grep -E '^(Cap|NoNewPrivs)' /proc/self/status"
    )

    name, uid, product, *status = seen.splitlines()
    assert (name, product) == ("agent", "42")
    assert int(uid) != 0
    assert [int(line.split()[1], 16) for line in status] == [0, 0, 0, 0, 0, 1]


async def test_only_its_own_folders_and_memory_can_be_written(rig: Rig) -> None:
    writable = ["/berth/out", "/workspace", "/tmp", "/dev/shm"]
    others = [
        "/",
        "/berth",
        "/berth/in",
        "/berth/group",
        "/berth/runtime/agent_runner",
        "/dev",
        "/etc",
        "/usr",
    ]
    spec = rig.spec()
    for folder in (spec.inbound, spec.group):
        folder.chmod(0o777)  # so that only the mount stands in the way
    script = f"for each in {' '.join(writable + others)}; do touch $each/new 2>/dev/null && echo $each; done"

    running = await rig.start(
        f"import os; os.system({script + '; test -w /proc/sys/kernel/core_pattern && echo sysctl'!r})", spec
    )

    assert (await read_to_end(running)).decode().split() == writable


async def test_nothing_else_of_the_host_is_visible(rig: Rig) -> None:
    rig.home.secrets.write_text("key")
    hidden = [rig.home.root, rig.spec("other").inbound, RUNNER_PACKAGE.parent / "host", Path(pytest.__file__)]

    seen = await rig.output(
        f"import os; print([path for path in {list(map(str, hidden))} if os.path.exists(path)]);"
        "print(os.listdir('/berth/runtime'), len([name for name in os.listdir('/proc') if name.isdigit()]))"
    )

    assert seen.splitlines() == ["[]", "['agent_runner'] 2"]


async def test_there_is_no_network_and_no_way_to_the_hosts_loopback(rig: Rig) -> None:
    with socket.create_server(("127.0.0.1", 0)) as server:
        seen = await rig.output(
            f"import socket; print(socket.socket().connect_ex({server.getsockname()}) != 0);"
            "print([line.split()[1] == '00000000' for line in open('/proc/net/route')][1:])"
        )

    assert seen.split() == ["True", "[False]" if rig.swarm else "[]"]  # its own network, and no default route


async def test_tmp_has_a_size(rig: Rig) -> None:
    seen = await rig.shell("head -c 100000000 /dev/zero >/tmp/big; wc -c </tmp/big")

    assert "No space left" in seen
    assert int(seen.split()[-1]) == LIMITS.memory_mb * MIB // 2


async def test_the_number_of_processes_is_capped(rig: Rig) -> None:
    seen = await rig.output(
        "import contextlib, os, signal\n"
        "with contextlib.suppress(BlockingIOError):\n"
        "    for count in range(100):\n"
        "        os.fork() or signal.pause()\n"
        "print(count)"
    )

    assert LIMITS.pids - 5 < int(seen) < LIMITS.pids


async def test_memory_is_capped_and_the_report_says_so(rig: Rig) -> None:
    running = await rig.start(f"data = b'x' * {3 * LIMITS.memory_mb * MIB}; print('fits')")

    assert await read_to_end(running) == b""
    assert ("MemoryError" if rig.kind == "bubblewrap" else "ran out of memory") in await running.stop()


async def test_an_agent_cannot_make_a_user_namespace(rig: Rig) -> None:
    assert await rig.output("import ctypes; print(ctypes.CDLL(None).unshare(0x10000000))") == "-1\n"


@pytest.mark.skipif(os.geteuid() != 0, reason="only a root host changes owners")
async def test_a_root_host_hands_over_its_folders_and_nothing_that_they_link_to(
    rig: Rig, tmp_path: Path
) -> None:
    spec, outside = rig.spec(), tmp_path / "outside"
    outside.mkdir()
    (outside / "file").touch()
    (spec.workspace / "deep").mkdir()
    (spec.workspace / "deep" / "notes").touch()
    (spec.workspace / "to-folder").symlink_to(outside)
    (spec.outbound / "to-file").symlink_to(outside / "file")
    (spec.outbound / "same-file").hardlink_to(outside / "file")
    os.mkfifo(spec.outbound / "fifo")

    assert await rig.shell("echo more >>deep/notes; touch made") == ""

    assert (spec.workspace / "made").stat().st_uid == AGENT.uid
    assert [path.stat().st_uid for path in (outside, outside / "file")] == [0, 0]
