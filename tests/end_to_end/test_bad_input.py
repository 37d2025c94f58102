import contextlib
import itertools
import os
import sqlite3
import stat
import subprocess

import pytest

from agent_runner.protocol.messages import MAX_FILE_BYTES, MAX_TEXT_BYTES
from tests.support.host import Host, wait_for

MESSAGES = "/v1/chats/bad/messages"


@pytest.fixture(scope="module")
def host(tmp_path_factory):
    with Host(tmp_path_factory.mktemp("bad-input") / "home") as host:
        yield host


@pytest.mark.parametrize(
    ("path", "body", "status", "cause"),
    [
        (MESSAGES, b'{"id": "1", "text": ', 400, "Invalid JSON"),
        (MESSAGES, b"\xff\xfe", 400, "Invalid JSON"),
        (MESSAGES, b'{"id": "1", "text": "\\ud800"}', 400, "Invalid JSON"),
        (MESSAGES, b"[" * 100_000, 400, "Invalid JSON"),
        (MESSAGES, [], 400, "should be an object"),
        (MESSAGES, {"text": "hi"}, 400, "id: Field required"),
        (MESSAGES, {"id": "1", "text": 5}, 400, "text: Input should be a valid string"),
        (MESSAGES, {"id": "1", "text": " "}, 400, "is empty"),
        (MESSAGES, {"id": "1", "text": "hi", "from": "bob"}, 400, "from: is not a known field"),
        (MESSAGES, {"id": "../../x", "text": "hi"}, 400, "id: must be"),
        (MESSAGES, {"id": "1\n", "text": "hi"}, 400, "id: must be"),
        (MESSAGES, {"id": "1", "text": "hi", "thread": "a/b"}, 400, "thread: must be"),
        (MESSAGES, {"id": "1", "text": "hi", "sender": ""}, 400, "sender: must be"),
        (MESSAGES, {"id": "1", "text": "é" * (MAX_TEXT_BYTES // 2 + 1)}, 413, "1 MiB"),
        (MESSAGES, b" " * 9_000_000, 413, "1 MiB"),
        (
            MESSAGES,
            {"id": "1", "text": "", "attachments": [{"id": "../secrets", "name": "a"}]},
            404,
            "no file",
        ),
        ("/v1/chats/..%2F..%2Fx/messages", {"id": "1", "text": "hi"}, 400, "chat's name"),
        ("/v1/files?name=../x", b"data", 400, "not a plain file name"),
        ("/v1/files?name=big", bytes(MAX_FILE_BYTES + 1), 413, "50 MiB"),
        ("/v1/agents", {"name": "../x"}, 400, "cannot name an agent"),
        ("/v1/agents", {"name": "MAIN"}, 409, "already an agent"),
        ("/v1/agents", {"name": "x", "model": "nobody:gpt"}, 400, "no provider nobody"),
        ("/v1/sessions/..%2Fx/restart", None, 404, "no session"),
        ("/v1/nowhere", None, 404, "Not Found"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_a_bad_request_is_refused_with_its_cause_and_stores_nothing(host, path, body, status, cause):
    got, answer = host.call("POST", path, body)
    assert (got, cause in answer["error"]) == (status, True), answer
    assert host.messages("bad") == []


@pytest.mark.parametrize("query", ["after=x", "after=-1", f"after={2**70}", "wait=nan", "limit=0", "since=1"])
def test_a_bad_query_is_refused(host, query):
    status, answer = host.call("GET", f"{MESSAGES}?{query}")
    assert (status, query.split("=")[0] in answer["error"]) == (400, True)


def test_a_file_of_exactly_the_limit_is_taken(host):
    assert host.ok("POST", "/v1/files?name=big", bytes(MAX_FILE_BYTES))["size"] == MAX_FILE_BYTES


def test_a_repeated_id_is_accepted_and_answered_once_in_each_chat(host):
    for chat in ("first", "second"):
        answers = [
            host.call("POST", f"/v1/chats/{chat}/messages", {"id": "7", "text": "hi"}) for _ in range(2)
        ]
        assert [(status, body["repeat"]) for status, body in answers] == [(202, False), (202, True)]
        host.ask("end", chat)
        assert "\n".join(host.texts(chat)) == "echo: hi\necho: end"


def test_a_strangers_message_reaches_no_mailbox(host):
    assert host.state(host.post("let me in", "door", sender="mallory"), "door") == "held"
    assert host.ask("hello", "door") == "echo: hello"
    assert b"let me in" not in (host.folder("door") / "in" / "inbound.db").read_bytes()


def test_the_home_and_the_socket_are_private(host):
    assert stat.S_IMODE(host.root.stat().st_mode) == 0o700
    assert stat.S_IMODE(host.home.socket.stat().st_mode) == 0o600


def test_a_second_host_is_refused_and_the_first_goes_on(host):
    second = host.run("serve")
    assert (second.returncode, f"Another host (pid {host.process.pid})" in second.stderr) == (1, True)
    assert host.ask("still here", "third") == "echo: still here"


def test_a_home_with_a_very_long_path_works(start_host):
    assert start_host(name="long name " * 15).ask("hello") == "echo: hello"


def set_version(path, version):
    with contextlib.closing(sqlite3.connect(path)) as database:
        (old,) = database.execute("PRAGMA user_version").fetchone()
        database.execute(f"PRAGMA user_version = {version}")
    return old


def test_a_newer_central_database_is_refused(start_host):
    host = start_host()
    host.stop()
    set_version(host.home.central_db, 999)
    refused = host.run("serve")
    assert (refused.returncode, "format version 999" in refused.stderr) == (1, True)
    assert "Traceback" not in refused.stderr


@pytest.mark.parametrize("mailbox", ["in/inbound.db", "out/outbound.db"])
def test_a_newer_mailbox_stalls_its_own_session_and_its_messages_are_kept(start_host, mailbox):
    host = start_host()
    host.ask("first")
    host.ok("POST", f"/v1/sessions/{host.session()['id']}/restart")
    known = set_version(host.folder() / mailbox, 999)
    assert host.state(host.post("second")) == "delayed"
    assert "format version 999" in host.session()["last_error"]
    assert host.ask("hello", "other") == "echo: hello"
    set_version(host.folder() / mailbox, known)
    wait_for(lambda: "echo: second" in host.texts())


@pytest.fixture
def small_disk(tmp_path):
    disk = tmp_path / "disk"
    disk.mkdir()
    if subprocess.run(
        ["mount", "-t", "tmpfs", "-o", "size=12m", "tmpfs", disk], capture_output=True
    ).returncode:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("mounting a small disk needs root")
    yield disk
    subprocess.run(["umount", "--lazy", disk], check=True)


def fill(path, room):
    """Leave `room` bytes on its disk. The host is writing too, so the free space cannot be measured first."""
    with path.open("wb", buffering=0) as file:
        with pytest.raises(OSError, match="No space left"):
            file.writelines(itertools.repeat(bytes(1024 * 1024)))
        file.truncate(file.tell() - room)


@pytest.mark.parametrize("room", [0, 20_000, 70_000, 150_000])
def test_on_a_full_disk_messages_are_refused_clearly_and_none_that_was_accepted_is_lost(small_disk, room):
    host = Host(small_disk / "home")
    host._stderr = small_disk.parent / "stderr"
    with host:
        host.ask("0")
        fill(small_disk / "filler", room)
        accepted = ["0"]
        for text in map(str, range(1, 1000)):
            status, answer = host.call("POST", "/v1/chats/main/messages", {"id": text, "text": text})
            if status != 202:
                break
            accepted.append(text)
        assert (status, "disk is full" in answer["error"]) == (507, True)
        assert host.call("POST", "/v1/files?name=a", bytes(1_000_000))[0] == 507
        assert host.is_up()

        (small_disk / "filler").unlink()
        host.post("last")
        wait_for(lambda: "echo: last" in "\n".join(host.texts()))
        answers = "\n".join(each["text"] for each in host.out() if each["kind"] == "message")
        assert answers.split("\n") == [f"echo: {text}" for text in [*accepted, "last"]]
        wait_for(
            lambda: [each["id"] for each in host.status()["problems"]] in ([], ["disk"])
        )  # it is still small
