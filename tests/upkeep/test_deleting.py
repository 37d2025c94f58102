import contextlib
import sqlite3

from host.admin.invariants import check_invariants
from tests.support.approvals import decide, grant, room
from tests.support.host import holding, tool, wait_for

AT_ONCE = "[retention]\n" + "".join(
    f"{name}_days = 1e-9\n" for name in ("messages", "events", "files", "idle_sessions")
)


def upload(host, content):
    return [{"id": host.ok("POST", "/v1/files?name=a.txt", content)["id"], "name": "a.txt"}]


def traces(host, marker):
    return [str(path.relative_to(host.root)) for path in holding(marker, host.root.rglob("*"))]


def test_retention_drops_what_is_old_and_keeps_what_is_waited_for(start_host):
    host = start_host(idle_seconds=0.05)
    host.ask("an old heron", "old", attachments=upload(host, b"old file"))
    host.ask("remind me in 3 days to call", "planned")
    host.ask("let me in", "door", sender="bob", attachments=upload(host, b"held file"))
    planned = host.session("planned")["id"]
    wait_for(lambda: not host.status()["queues"]["sandboxes_running"])
    assert set(host.json("prune").values()) == {0}

    host.configure(AT_ONCE)
    pruned = host.ok("POST", "/v1/prune")
    assert (pruned["sessions"], pruned["files"], pruned["messages"]) == (1, 1, 5)
    assert [each.name for each in host.home.sessions.iterdir()] == [planned]
    assert (host.ok("GET", "/v1/search?q=heron"), traces(host, "old file")) == ([], [])
    assert host.call("GET", f"/v1/sessions/{planned}/events?after=0")[0] == 410
    decide(host)
    wait_for(lambda: host.texts("door"))
    assert any("inbox" in path for path in traces(host, "held file"))
    assert (host.ask("again", "old"), "call" in host.ask(tool("list_tasks"), "planned")) == (
        "echo: again",
        True,
    )
    assert "They hold" in check_invariants(host.home)


def test_a_deleted_session_agent_or_person_leaves_no_trace_on_disk(start_host):
    host = start_host("bubblewrap")
    host.ask(tool("write_todos", todos=[{"content": "x"}]).replace("x", "\\u0071uokka"))
    host.berth("session", "delete", host.session()["id"], "--yes")
    assert traces(host, "quokka") == []
    assert host.ask("hello") == "echo: hello"

    host.ok("POST", "/v1/agents", {"name": "other"})
    host.ok("PATCH", "/v1/agents/other", {"instructions": "x " * 200 + "wombat"})
    host.ok(
        "POST",
        "/v1/credentials",
        {"name": "c", "url": "http://a.test", "agent": "other", "value": "wombat-key"},
    )
    host.ok("DELETE", "/v1/agents/other")
    assert traces(host, "wombat") == []

    room(host, "hall", ("main", {"engage": "always"}))
    host.ask("a numbat knocks", "hall", sender="bob")
    decide(host)
    host.ask("numbat again", "hall", sender="bob", attachments=upload(host, b"numbat file"))
    host.ask("remember that a numbat eats termites", "hall", sender="bob")
    grant(host, "ann")
    host.ask("words of another", "hall", sender="ann")
    wait_for(lambda: not host.status()["queues"]["undelivered"])
    assert len(host.json("user", "erase", "bob", "--dry-run")["sessions"]) == 1
    assert traces(host, "numbat") != []
    host.berth("user", "erase", "bob", "--yes")
    wait_for(lambda: not host.status()["queues"]["undelivered"])
    assert traces(host, "numbat") == []
    assert [each["text"] for each in host.messages("hall")] == ["words of another", "echo: words of another"]
    assert "knows nothing" in host.refusal("user", "erase", "bob", "--yes")
    assert host.ask("still here", "hall", sender="ann") == "echo: still here"


def test_a_session_over_its_quota_is_stopped_and_can_clean_up(start_host):
    host = start_host("bubblewrap")
    (host.home.groups / "main" / "container.json").write_text('{"disk_mb": 20}')
    said = host.ask("run for i in $(seq 100); do head -c 20M /dev/zero >> big; sleep 1; done")
    assert "over its quota of 20" in said
    assert (host.call("GET", "/v1/health")[0], "disk_mb" in wait_for(lambda: host.notices("admin"))[0]) == (
        503,
        True,
    )
    assert host.ask("run rm big; echo gone") == "gone"


def test_the_doctor_finds_what_no_schema_forbids(start_host):
    host = start_host()
    host.ask("remind me in 3 days to call")
    folder = host.folder()
    host.stop()
    with contextlib.closing(sqlite3.connect(host.home.central_db)) as database, database:
        database.executescript(
            "PRAGMA foreign_keys = ON; UPDATE tasks SET due = NULL; DELETE FROM acp_events WHERE seq = 2"
        )
    (folder / "out" / "outbound.db").write_bytes(b"rubbish" * 1000)
    done = host.run("doctor")
    assert [each in done.stdout for each in ("has a gap", "will never run", "cannot be read")] == [True] * 3
    assert done.returncode == 1
