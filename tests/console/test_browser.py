import pytest
from playwright.sync_api import expect

from tests.support.approvals import decide, grant, pending, room
from tests.support.browser import CONSOLE, chromium, logged_in, say
from tests.support.host import Host, tool, wait_for
from tests.support.model_server import Call, Gate, Reply
from tests.support.ports import reserved_port
from tests.support.sandboxes import require

MARKUP = "<img src=x onerror=alert(1)><b>bold</b>"


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture(scope="module")
def host(tmp_path_factory):
    require("bubblewrap")
    with Host(tmp_path_factory.mktemp("console") / "home", "bubblewrap", config=CONSOLE) as host:
        yield host


@pytest.fixture
def page(browser, host):
    with logged_in(browser, host) as page:
        yield page


@pytest.fixture
def port():
    with reserved_port() as port:
        yield port


def answers(page):
    return page.locator(".message.out .words")


def new_agent(host, page, name):
    host.ok("POST", "/v1/agents", {"name": name})
    page.goto(f"#/chat/{name}")
    expect(page.get_by_text(f"Say hello to {name}")).to_be_visible()


def test_a_link_logs_in_once_and_logging_out_ends_it(browser, start_host):
    host = start_host(config=CONSOLE)  # on the shared one, other tests leave logins and input locks
    link = host.berth("console").strip()
    with browser.new_context() as context, browser.new_context() as other:
        page, late = context.new_page(), other.new_page()
        page.goto(link.partition("#")[0])
        expect(page.get_by_text("berth console")).to_be_visible()
        page.goto(link)
        expect(page.get_by_label("Message", exact=True)).to_be_focused()
        (cookie,) = context.cookies()
        assert (cookie["httpOnly"], cookie["sameSite"], "login" in page.url) == (True, "Strict", False)
        late.goto(link)
        expect(late.get_by_role("alert")).to_contain_text("not a valid login")
        page.reload()
        page.get_by_label("Log out").click()
        expect(page.get_by_role("heading", name="Log in")).to_be_visible()
    assert host.json("token", "list") == []


def test_a_chat_streams_markdown_with_tools_a_plan_files_and_stop(browser, start_host, server, tmp_path):
    host = start_host(
        "bubblewrap", config=f'model = "openai:gpt-4.1"\n{CONSOLE}', environment=server.environment
    )
    gate = Gate()
    server.script(
        Reply(calls=[Call("write_todos", {"todos": [{"content": "Count it", "status": "in_progress"}]})]),
        Reply(calls=[Call("shell", {"command": "wc -c < /berth/in/inbox/*/list.txt > count.html"})]),
        Reply(calls=[Call("send_file", {"path": "count.html"})]),
        Reply("It has **five** bytes", gate=gate),
        Reply("never", gate=Gate()),
    )
    with logged_in(browser, host) as page:
        page.locator("input[type=file]").set_input_files(
            {"name": "list.txt", "mimeType": "", "buffer": b"12345"}
        )
        say(page, "How long is it?")
        expect(page.locator(".draft strong")).to_have_text("five")
        expect(page.locator(".plan li")).to_have_text("Count it")
        expect(page.locator(".call .badge")).to_have_text(["completed"] * 3)
        gate.release()
        expect(page.locator(".draft")).to_be_hidden()
        expect(answers(page).last.locator("strong")).to_have_text("five")
        with page.expect_download() as download:
            page.get_by_role("button", name="count.html").click()
        assert download.value.path().read_text() == "5\n"

        say(page, "Again")
        expect(page.locator(".draft")).to_have_text("never")
        page.get_by_label("Stop").click()
        expect(answers(page).last).to_have_text("Stopped.")
        expect(page.locator(".draft")).to_be_hidden()
        page.goto("#/usage")
        expect(page.get_by_role("img").first).to_be_visible()
        expect(page.get_by_text("openai:gpt-4.1")).to_be_visible()


def test_a_question_is_answered_by_a_button(host, page):
    new_agent(host, page, "asker")
    say(page, tool("ask_user_question", question="Tea?", options=["Green", "Black"]))
    page.get_by_role("button", name="Black").click()
    expect(answers(page).last).to_have_text("owner chose: Black")


def test_a_sender_is_approved_from_the_inbox(host, page):
    page.goto("#/approvals")
    expect(page.get_by_text("Nothing is waiting")).to_be_visible()
    host.post("let me in", "door", sender="bob")
    expect(page.locator("nav .count:not(:empty)")).to_have_text("1")
    page.get_by_role("button", name="Approve").first.click()
    expect(page.locator("td .badge").first).to_have_text("approved")
    wait_for(lambda: host.texts("door") == ["echo: let me in"])


def test_a_task_is_made_with_the_keyboard_and_run(host, page):
    page.goto("#/tasks")
    page.get_by_role("button", name="New task").press("Enter")
    expect(page.get_by_label("What should it do?")).to_be_focused()
    page.keyboard.type("Water the plants")
    page.keyboard.press("Tab")
    page.keyboard.press("Tab")
    page.keyboard.type("nonsense\n")
    expect(page.get_by_role("alert")).to_contain_text("cron")
    page.get_by_label("When").fill("0 9 1 1 *")
    page.keyboard.press("Enter")
    page.get_by_role("button", name="Run now").click()
    expect(page.locator("td .badge")).to_have_text("completed")
    assert ("Water the plants", "0 9 1 1 *") in [
        (each["prompt"], each["schedule"]) for each in host.json("task", "list")
    ]


def test_an_agent_a_wiring_and_a_role_are_set_up(host, page):
    page.goto("#/agents")
    page.get_by_role("button", name="New agent").click()
    page.keyboard.type("cook\n")
    page.get_by_label("Instructions").fill("Cook well.")
    page.get_by_role("button", name="Save", exact=True).click()
    page.get_by_label("Dollars a day").fill("2.5")
    page.keyboard.press("Enter")
    expect(page.get_by_text("of $2.50")).to_be_visible()
    wait_for(lambda: host.ok("GET", "/v1/agents/cook")["instructions"] == "Cook well.", "the other form")

    page.goto("#/chats")
    page.get_by_role("button", name="New chat").click()
    page.keyboard.type("kitchen\n")
    page.get_by_role("button", name="Wire an agent").click()
    page.get_by_label("Agent", exact=True).select_option("cook")
    page.get_by_role("button", name="Wire", exact=True).click()
    expect(page.get_by_role("cell", name="Mentions")).to_be_visible()

    page.goto("#/people")
    page.get_by_role("button", name="Give a role").first.click()
    page.keyboard.type("carl\n")
    page.get_by_label("Take member of main from local:carl").click()
    page.get_by_role("button", name="Take it").click()
    expect(page.get_by_label("Take member of main from local:carl")).to_be_hidden()


def test_the_input_lock_passes_between_two_pages(host, page):
    new_agent(host, page, "shared")
    second = page.context.new_page()
    second.goto("#/chat/shared")
    expect(second.get_by_text("is writing here")).to_be_visible()
    say(page, "from the first")
    expect(answers(second)).to_have_text(["echo: from the first"])
    second.get_by_role("button", name="Take over").click()
    expect(page.get_by_label("Message", exact=True)).to_be_hidden()
    say(second, "from the second")
    expect(answers(page)).to_have_text(["echo: from the first", "echo: from the second"])
    second.goto("#/tokens")
    expect(page.get_by_label("Message", exact=True)).to_be_visible()


def test_a_page_catches_up_with_no_gap_or_repeat_and_keeps_what_could_not_be_sent(browser, start_host, port):
    host = start_host(config=f"[console]\nport = {port}")
    with logged_in(browser, host) as page:
        say(page, "one")
        expect(answers(page)).to_have_text(["echo: one"])
        page.route("**/stream?*", lambda route: route.abort())
        host.kill()
        expect(page.get_by_text("Reconnecting")).to_be_visible()
        box = page.get_by_label("Message", exact=True)
        box.fill("three")
        box.press("Enter")
        expect(page.get_by_role("alert")).to_have_text("The host cannot be reached.")
        host.start().ask("two")
        host.ask(tool("list_tasks"))
        page.unroute("**/stream?*")
        expect(page.get_by_text("Reconnecting")).to_be_hidden()
        box.press("Enter")
        expect(answers(page)).to_have_text(["echo: one", "echo: two", host.texts()[2], "echo: three"])
        expect(page.locator(".call")).to_have_count(1)


def test_a_member_gets_only_their_own_chat(browser, host):
    grant(host, "mia")
    with logged_in(browser, host, "mia") as page:
        expect(page.locator("nav a")).to_have_text(["Chat", "Tokens"])
        say(page, "/clear")
        expect(answers(page)).to_contain_text(["Cleared"])
        page.goto("#/audit")
        expect(page.get_by_text("Only a global admin")).to_be_visible()


def test_a_conflict_in_memory_is_resolved_and_that_is_undone(host, page):
    record = host.ok("POST", "/v1/memory/main/records", {"fields": {"city": "Leeds"}})["record"]
    host.ok("PATCH", f"/v1/memory/main/records/{record}", {"fields": {"city": "York"}, "seen": 0})
    page.goto("#/memory?only=conflicts")
    page.get_by_role("link", name=record).first.click()
    keep = page.get_by_role("button", name="Keep this")
    keep.first.click()
    expect(keep).to_have_count(0)
    assert host.ok("GET", f"/v1/memory/main/records/{record}")["fields"] == {"city": "Leeds"}
    page.get_by_role("button", name="Undo").first.click()
    page.get_by_role("dialog").get_by_role("button", name="Undo").click()
    expect(keep).to_have_count(2)


def test_markup_stays_text_in_every_field_at_a_phones_width(browser, start_host):
    host = start_host("bubblewrap", config=CONSOLE)
    chat = "gone:<b>bold"
    host.ok(
        "POST",
        "/v1/agents",
        {"name": "odd", "instructions": f"</textarea>{MARKUP}", "model": "ollama:<b>bold</b>"},
    )
    host.ok("POST", "/v1/users", {"id": "telegram:<b>bold</b>", "name": MARKUP})
    host.ok("POST", "/v1/tokens", {"name": MARKUP})
    room(host, chat, ("main", {"pattern": "<b>bold</b>"}))
    host.ok("PATCH", f"/v1/rooms/{chat}", {"name": MARKUP})
    task = host.ok(
        "POST", "/v1/tasks", {"prompt": MARKUP, "cron": "@yearly", "script": f"echo '{MARKUP}' >&2; false"}
    )
    host.ok("POST", f"/v1/tasks/{task['id']}/runs")
    file = host.ok("POST", "/v1/files?name=x.svg", b"<svg onload='alert(1)'/>")
    host.ask(MARKUP, attachments=[{"id": file["id"], "name": "<b>bold.png"}])
    host.ask("![picture](https://elsewhere.invalid/x.png) [link](javascript:alert(1))")
    host.ask(tool("write_todos", todos=[{"content": MARKUP}]))
    host.ask(tool("send_card", title=MARKUP, links=[{"label": MARKUP, "url": "https://elsewhere.invalid/"}]))
    host.ask(tool("create_agent", name="child", instructions=MARKUP))
    decide(host, "deny", reason=MARKUP)
    host.ask(tool("ask_user_question", question=MARKUP, options=[MARKUP, "no"]))
    host.ask("2")
    host.ask(tool("remember", fields={MARKUP: MARKUP}, table=MARKUP, facets=[MARKUP]))
    (record,) = host.ok("GET", "/v1/memory/main/records")
    host.ok("PATCH", f"/v1/memory/main/records/{record['id']}", {"fields": {MARKUP: MARKUP * 2}, "seen": 0})
    host.post(MARKUP, "door", sender="eve")
    pending(host)
    (host.home.groups / "odd" / "container.json").write_text('{"<b>bold</b>": 1}')
    with logged_in(browser, host, viewport={"width": 375, "height": 700}) as page:
        expect(page.get_by_role("link", name="picture")).to_be_visible()
        assert page.locator("a[href^=javascript]").count() == 0
        routes = f"""chat approvals tasks tasks/{task["id"]} search?q=bold agents agents/odd chats chats/local:main
            chats/{chat} people tokens health sessions/{host.session()["id"]} audit
            memory memory/main?record={record["id"]}"""
        for route in routes.split():
            page.goto("about:blank")
            page.goto(f"#/{route}")
            expect(page.locator("main")).to_contain_text("<b>bold")
            expect(page.locator(".markdown.raw:not(p)")).to_have_count(0)
            assert page.locator("main b, main img[src=x]").count() == 0, route
            assert page.locator("main").evaluate("(main) => main.scrollWidth <= main.clientWidth"), route
