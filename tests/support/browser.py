"""Real Chromium, on the console of a real host."""

import contextlib
import shutil

from playwright.sync_api import expect, sync_playwright

from tests.support.host import PATIENCE
from tests.support.sandboxes import unavailable

CONSOLE = "[console]\nport = 0\n"
FLAGS = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]


@contextlib.contextmanager
def chromium():
    program = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if program is None:
        unavailable("chromium is not installed")
    expect.set_options(timeout=PATIENCE * 1000)
    with (
        sync_playwright() as playwright,
        playwright.chromium.launch(executable_path=program, args=FLAGS) as browser,
    ):
        yield browser


@contextlib.contextmanager
def logged_in(browser, host, user=None, **options):
    """Yield a page. It fails on a script error, a breach of the content security policy, or a request elsewhere."""
    link, faults = host.ok("POST", "/v1/login-links", {"user": user})["url"], []
    base = link.partition("#")[0]

    def note_request(request):
        if not request.url.removeprefix("blob:").startswith(base):
            faults.append(request.url)

    with browser.new_context(base_url=base, **options) as context:
        context.set_default_timeout(PATIENCE * 1000)
        context.on("weberror", lambda error: faults.append(error.error.stack or error.error.message))
        context.on("console", lambda line: "Content Security" in line.text and faults.append(line.text))
        context.on("request", note_request)
        page = context.new_page()
        page.goto(link)
        expect(page.locator(".conversation")).to_be_visible()
        try:
            yield page
        finally:
            assert faults == []


def say(page, text):
    box = page.get_by_label("Message", exact=True)
    box.fill(text)
    box.press("Enter")
    expect(box).to_have_value("")
