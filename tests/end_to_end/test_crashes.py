"""SIGKILL at every commit, and at random. Every accepted message is answered exactly once, in order."""

import contextlib
import http.client
import itertools
import os
import random
import signal
import time

import pytest

from host.sandboxes.docker.engine import HOME_LABEL
from host.sandboxes.names import home_name
from tests.sandboxes.rig import engine_api
from tests.support import fuse
from tests.support.host import tool, wait_for

HOST_IS_GONE = (OSError, http.client.HTTPException)


def revive(host):
    host.process.wait(60)
    wait_for(lambda: not host.runner_pids(), "the dead host's runners to go")
    host.start()


def insist(host, action):
    """Do as a client should: if the host dies, try again when it is back."""
    while True:
        try:
            return action()
        except HOST_IS_GONE:
            revive(host)


def say(host, chat, message_id, text):
    insist(host, lambda: host.ok("POST", f"/v1/chats/{chat}/messages", {"id": message_id, "text": text}))


def answers(host, chat, last_id):
    def state():
        return insist(host, lambda: host.state(last_id, chat))

    wait_for(lambda: state() != "delayed", "the next try")  # kills may have hit its sandbox as it started
    assert state() == "answered"
    said = insist(host, lambda: host.out(chat))
    return "\n".join(each["text"] for each in said if each["kind"] == "message").split("\n")


@pytest.mark.parametrize(
    ("side", "when"),
    [("host", "before"), ("host", "after"), ("runner", "before"), ("runner", "during"), ("runner", "after")],
)
def test_a_kill_at_each_commit_loses_and_repeats_nothing(start_host, tmp_path, side, when):
    fuse_file = tmp_path / "fuse"
    host = start_host(main=(fuse.__name__, fuse_file, "host"))
    for count in itertools.count(1):
        chat = f"chat{count}"
        (tmp_path / "draft").write_text(f"{side} {when} {count}")
        (tmp_path / "draft").rename(fuse_file)
        say(host, chat, "1", tool("send_message", text="interim"))
        assert answers(host, chat, "1") == ["interim", "Sent (seq 3)."]
        say(host, chat, "2", "last")
        assert answers(host, chat, "2") == ["interim", "Sent (seq 3).", "echo: last"]
        assert insist(host, lambda chat=chat: host.notices(chat)) == []
        if fuse_file.exists():
            break
    fuse_file.unlink(missing_ok=True)
    assert count > (12 if side == "host" else 6), "the fuse did not see the commits"


def test_kills_at_random_moments_under_load_lose_and_repeat_nothing(start_host, any_kind):
    host = start_host(any_kind, max_running=3)
    chance = random.Random(any_kind)
    sent = {f"chat{number}": [] for number in range(4)}
    ids = map(str, itertools.count())

    def burst():
        for chat in chance.choices(list(sent), k=chance.randint(5, 25)):
            sent[chat].append(next(ids))
            say(host, chat, sent[chat][-1], sent[chat][-1])
            time.sleep(chance.random() / 300)

    def check():
        for chat, messages in sent.items():
            if messages:
                assert answers(host, chat, messages[-1]) == [f"echo: {text}" for text in messages]

    for _ in range(3):
        for victim in chance.sample(["runner", "runner", "runner", "host"], k=4):
            burst()
            if victim == "host":
                host.kill()
            else:
                with contextlib.suppress(ProcessLookupError):
                    os.kill(chance.choice(sorted(wait_for(host.runner_pids))), signal.SIGKILL)
        burst()
        check()  # also keeps one message from meeting more kills than it has tries
    assert host.stop() == 0
    assert host.runner_pids() == []
    if any_kind == "docker":
        with engine_api() as engine:
            assert (
                engine.containers(all=True, filters={"label": f"{HOME_LABEL}={home_name(host.home)}"}) == []
            )
