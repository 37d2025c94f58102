import json
import signal
from pathlib import Path

import pytest

from tests.support.host import Host, tool, wait_for
from tests.support.sandboxes import require
from tests.support.shell_gate import ShellGate


@pytest.fixture(scope="module")
def host(tmp_path_factory):
    with Host(tmp_path_factory.mktemp("piped") / "home") as host:
        yield host


def say(chat, line):
    chat.stdin.write(f"{line}\n")
    return chat.stdout.readline()


def test_the_first_run_picks_a_sandbox_says_why_and_records_it(home):
    require("bubblewrap")
    home.home.config.unlink()
    first = home.run(stdin=tool("shell", command="id"))
    assert (first.returncode, first.stdout[:4]) == (0, "uid=")
    assert "`bubblewrap` sandbox. Not docker: No container engine answers" in first.stderr
    assert 'sandbox = "bubblewrap"' in home.home.config.read_text()
    assert (home.is_up(), home.runner_pids()) == (False, [])
    assert home.run("send", "again").stderr == ""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_piped_lines_are_read_as_shells_write_them(host, encoding):
    piped = "héllo 🙂\r\n\r\nsecond\rlast".encode(encoding)
    assert host.berth(stdin=piped) == "echo: héllo 🙂\necho: second\necho: last\n"


def test_a_bad_line_is_refused_by_its_number_and_the_rest_are_sent(host):
    done = host.run(stdin=b"one\ncaf\xe9\n" + b"x" * 3_000_000 + b"\nfour\n")
    assert (done.returncode, done.stdout) == (1, "echo: one\necho: four\n")
    assert "line 2 was not sent. The message is not UTF-8" in done.stderr
    assert "line 3 was not sent. The message is over the limit of 1 MiB" in done.stderr


def test_send_takes_words_or_all_of_stdin_and_can_print_json(host):
    assert host.berth("send", "two", "words") == "echo: two words\n"
    assert host.berth("send", "-", stdin="a\nb \x1b[1m") == "echo: a\nb \x1b[1m\n"
    outcome = host.json("send", "--thread", "t", "hello")
    assert outcome["state"] == "answered"
    assert [(each["thread"], each["text"]) for each in outcome["messages"]] == [("t", "echo: hello")]
    assert "TEXT" in host.refusal("send", status=2)
    assert "is empty" in host.refusal("send", " ")
    assert "chat's name" in host.refusal("send", "--chat", "../x", "hi")
    assert "no agent 'nobody'" in host.refusal("send", "--agent", "nobody", "hi")


def test_files_go_both_ways(start_host, tmp_path):
    host = start_host("bubblewrap")
    file = tmp_path / "my notes.bin"
    file.write_bytes(bytes(range(256)) * 4000)
    inside = host.berth("send", "--attach", file).split("attached: ")[1].strip()
    saved = host.berth("send", tool("send_file", path=inside)).split("\n")[0].removeprefix("[file] ")
    assert (Path(saved).name, Path(saved).read_bytes()) == (file.name, file.read_bytes())
    with file.open("wb") as large:
        large.truncate(51 * 1024 * 1024)
    assert "50 MiB" in host.refusal("send", "--attach", file)


def test_an_unanswered_message_fails_with_the_reason_on_stderr(home):
    home.environment["BERTH_MODEL"] = "anthropic:claude-sonnet-5-5"
    done = home.run("send", "hello")
    assert (done.returncode, done.stdout, "key" in done.stderr) == (1, "", True)
    home.environment["BERTH_SANDBOX"] = "docker"
    assert "No container engine answers" in home.refusal("send", "hello")


def test_a_temporary_host_lasts_as_long_as_its_last_visitor(home):
    with home.begin("chat") as first, home.begin("chat", "--chat", "other") as second:
        assert (say(first, "one"), say(second, "two")) == ("echo: one\n", "echo: two\n")
        pid = home.status()["pid"]
        first.stdin.close()
        assert first.wait() == 0
        assert (say(second, "three"), home.status()["pid"]) == ("echo: three\n", pid)
        second.send_signal(signal.SIGKILL)
    wait_for(lambda: home.events("host.stopped"))
    assert home.runner_pids() == []


def test_commands_that_start_at_once_share_the_home(home):
    commands = [home.begin("agent", "create", f"a{number}") for number in range(3)]
    commands += [home.begin("send", "--chat", f"c{number}", "hi") for number in range(2)]
    assert [(command.communicate()[1], command.returncode) for command in commands] == [("", 0)] * 5
    assert len(home.json("agent", "list")) == 4


def test_a_reply_arrives_once_across_a_restart_of_the_host(start_host):
    host = start_host("bubblewrap")
    gate = ShellGate(host)
    with host.begin("send", "--json", gate.message) as sending:
        wait_for(gate.entries)
        host.kill()
        host.start()
        gate.open()
        printed, _ = sending.communicate()
    assert [each["text"] for each in json.loads(printed)["messages"]] == ["through"]
