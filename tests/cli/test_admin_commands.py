import json
import subprocess
import sys

import pytest

from tests.support.host import wait_for


def test_agents_are_created_used_and_deleted_with_or_without_a_host(home, tmp_path):
    (tmp_path / "rules").write_bytes("Sois bref.\r\n".encode("utf-16"))
    home.berth("agent", "create", "coder", "--instructions-file", tmp_path / "rules")
    with home:
        assert home.json("agent", "show", "coder")["instructions"] == "Sois bref.\n"
        assert "already an agent" in home.refusal("agent", "create", "coder")
        assert home.berth("send", "--agent", "coder", "hi") == "echo: hi\n"
        (session,) = home.json("session", "list", "--agent", "coder")
        assert "calls 1" in home.berth("session", "show", session["id"])
        assert home.json("session", "restart", session["id"])["sandbox"] == "stopped"
    assert "--yes" in home.refusal("agent", "delete", "coder", status=2)
    home.berth("agent", "delete", "coder", "--yes")
    assert [agent["id"] for agent in home.json("agent", "list")] == ["main"]
    assert home.berth("session", "list") == "No sessions yet.\n"
    assert "no agent '../status'" in home.refusal("agent", "show", "../status")


def test_status_needs_a_running_host_and_shows_its_problems(home):
    assert "berth serve" in home.refusal("status")
    assert json.loads(home.run("status", "--json").stdout) == {"running": False}
    with home:
        (home.home.groups / "main" / "container.json").write_text('{\n"cpus": "many"}')
        assert "container.json, line 2" in home.berth("status")
        assert home.json("status")["sandbox"] == "process"


def test_secrets_are_stored_privately_and_never_printed(home):
    printed = home.berth("secret", "set", "TOKEN", stdin="hunter22\r\n".encode("utf-16"))
    assert json.loads(home.home.secrets.read_text()) == {"TOKEN": "hunter22"}
    assert home.home.secrets.stat().st_mode & 0o777 == 0o600
    assert "hunter22" not in printed + home.berth("secret", "list")
    assert home.json("secret", "list") == [{"id": "TOKEN"}]
    assert "is empty" in home.refusal("secret", "set", "TOKEN")
    assert "16 KiB" in home.refusal("secret", "set", "TOKEN", stdin="x" * 100_000)
    home.berth("secret", "remove", "TOKEN")
    assert "no secret TOKEN" in home.refusal("secret", "remove", "TOKEN")


def test_logs_are_filtered_and_followed(start_host):
    host = start_host()
    host.ask("hello")
    session = host.session()["id"]
    assert [each["event"] for each in host.json("logs", "--session", session)] == ["sandbox.started"]
    assert host.json("logs", "--level", "error") == []
    with host.begin("logs", "--follow", "-n", "1") as following:
        try:
            following.stdout.readline()
            host.post("again", "other")
            wait_for(lambda: "chat=local:other" in following.stdout.readline())
        finally:
            following.kill()


def test_doctor_passes_a_sound_home_and_names_each_fault(home):
    home.berth("send", "hello")
    assert {each["result"] for each in home.json("doctor")} == {"ok", "note"}

    def failures():
        done = home.run("doctor", "--json")
        assert done.returncode == 1
        return {each["id"]: each["text"] for each in json.loads(done.stdout) if each["result"] == "failed"}

    home.environment |= {"BERTH_SANDBOX": "docker", "BERTH_MODEL": "openai:gpt-4.1"}
    (home.home.groups / "main" / "container.json").write_text("{")
    found = failures()
    assert "No container engine" in found["sandbox"]
    assert "OPENAI_API_KEY" in found["model"]
    assert "line 1" in found["file:main/container.json"]

    home.home.config.write_text("\nmodle = 1")
    home.home.central_db.write_bytes(b"junk" * 2000)
    found = failures()
    assert ("line 2" in found["config"], "is damaged" in found["database"]) == (True, True)


@pytest.mark.parametrize("command", [["send", "hi"], ["agent", "list"], ["serve"]])
def test_a_host_that_cannot_start_says_why(home, command):
    home.home.config.write_text("model = 5")
    assert "config.toml, line 1" in home.refusal(*command)
    home.environment["BERTH_HOME"] = str(home.home.config / "inside-a-file")
    assert "Set BERTH_HOME" in home.refusal(*command)


def test_misuse_exits_with_2(home):
    assert "No such command" in home.refusal("fly", status=2)


def test_the_command_line_loads_nothing_heavy():
    listing = "import sys, host.cli; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", listing], capture_output=True, text=True, check=True)
    heavy = {"pydantic", "aiohttp", "asyncio", "rich", "prompt_toolkit", "apsw"}
    assert heavy & set(loaded.stdout.split()) == set()
