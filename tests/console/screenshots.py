"""Fill a temporary home with an example, and photograph every page of its console.

    python -m tests.console.screenshots FOLDER

The model is the tests' scripted server. docs/console.png is `chat-desktop.png`.
"""

import contextlib
import sqlite3
import sys
import tempfile
from pathlib import Path

from tests.support.approvals import grant, room
from tests.support.browser import CONSOLE, chromium, logged_in
from tests.support.host import Host
from tests.support.model_server import Call, ModelServer, Reply

VIEWS = {
    "desktop": {"viewport": {"width": 1280, "height": 800}},
    "phone": {
        "viewport": {"width": 390, "height": 800},
        "color_scheme": "dark",
        "has_touch": True,
        "is_mobile": True,
    },
}
ANSWER = """You spent **€412** in November, most of it on groceries:

| Category | Amount | Share |
| --- | --- | --- |
| Groceries | €268 | 65% |
| Transport | €89 | 22% |
| Books | €55 | 13% |

I will send the next summary on the first of the month, at 09:00."""


def populate(host, server):
    for name in ("researcher", "homework"):
        host.ok("POST", "/v1/agents", {"name": name})
    room(host, "family", ("main", {}), ("homework", {"pattern": "(?i)homework"}))
    grant(host, "guest")
    host.ok("PATCH", "/v1/budgets", {"daily_usd": 5, "monthly_usd": 60})
    file = host.ok("POST", "/v1/files?name=november.csv", b"groceries,268\ntransport,89\nbooks,55\n")
    server.script(
        Reply(calls=[Call("shell", {"command": "sort -t, -k2 -rn /berth/in/inbox/*/november.csv"})]),
        Reply(
            calls=[Call("schedule_task", {"prompt": "Sum up last month's spending.", "cron": "0 9 1 * *"})]
        ),
        Reply(ANSWER),
    )
    host.ask(
        "Where did the money go? And do this every month.",
        attachments=[{"id": file["id"], "name": file["name"]}],
    )
    host.ask("Hello, may I ask about the rota?", "door", sender="visitor")
    with contextlib.closing(sqlite3.connect(host.home.central_db)) as database, database:
        for day in range(1, 26):
            tokens = 40_000 + day * 7919 % 9 * 30_000
            database.execute(
                """INSERT INTO model_calls (agent_group_id, model, input_tokens, output_tokens, cache_read_tokens,
                       cache_write_tokens, price, seconds, outcome, created_at, user_id, day)
                   VALUES (?1, 'openai:gpt-4.1', ?2, 900, ?2 * 3 / 4, 0, ?2 / 5e5, 1, 'completed', '', 'local:owner',
                           date('now', ?3))""",
                (("main", "main", "researcher")[day % 3], tokens, f"-{day} days"),
            )
    record = remember(host, server)
    (task,) = host.ok("GET", "/v1/tasks")
    return f"""chat approvals tasks tasks/{task["id"]} search?q=money agents agents/main chats chats/local:family people
        tokens health sessions sessions/{host.session()["id"]} usage audit memory memory/main?record={record}""".split()


def remember(host, server):
    fields = {"name": "Ada Okafor", "city": "Leeds", "role": "the family's dentist"}
    server.script(Reply(calls=[Call("remember", {"table": "contacts", "fields": fields, "pinned": True})]))
    host.ask("Our dentist is Ada Okafor, in Leeds.", "notes")
    (record,) = host.ok("GET", "/v1/memory/main/records")
    route = f"/v1/memory/main/records/{record['id']}"
    (host.home.groups / "main" / "container.json").write_text('{"memory_writes": "review"}')
    server.script(Reply(calls=[Call("update", {"id": record["id"], "fields": {"role": "an orthodontist"}})]))
    host.ask("She does braces now.", "notes")
    for changes in ({"city": "York"}, {"city": "Harrogate"}, {"role": "retired"}):
        host.ok("PATCH", route, {"fields": changes, "seen": record["version"]})
    return record["id"]


def main(folder):
    config = f'model = "openai:gpt-4.1"\n{CONSOLE}'
    with (
        tempfile.TemporaryDirectory() as scratch,
        ModelServer() as server,
        Host(Path(scratch, "home"), "bubblewrap", config=config, environment=server.environment) as host,
        chromium() as browser,
    ):
        routes = populate(host, server)
        for view, options in VIEWS.items():
            with logged_in(browser, host, **options) as page:
                for route in routes:
                    page.goto(f"#/{route}")
                    page.wait_for_timeout(700)
                    name = route.partition("?")[0].partition("/")[0] + "-one" * ("/" in route)
                    page.screenshot(path=Path(folder, f"{name}-{view}.png"))


if __name__ == "__main__":
    main(sys.argv[1])
