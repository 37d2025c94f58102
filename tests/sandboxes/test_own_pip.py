"""`pip install`, as an agent types it."""

import json

from tests.sandboxes.index import Index
from tests.support.host import tool
from tests.support.web import WebServer


def test_pip_installs_into_home_through_the_proxy_and_not_for_the_runner(start_host, isolated_kind, tmp_path):
    Index(tmp_path, "").add_wheel("alpha")
    (wheel,) = (tmp_path / "pip/alpha").iterdir()
    with WebServer() as web:
        web.pages["/alpha/"] = (200, {"Content-Type": "text/html"}, f'<a href="{wheel.name}">alpha</a>')
        web.pages[f"/alpha/{wheel.name}"] = (200, {}, wheel.read_bytes())
        host = start_host(isolated_kind, main=web.host_main)
        settings = host.home.groups / "main/container.json"
        settings.write_text(json.dumps({"egress": {"hosts": ["index.test"]}}))
        index = "PIP_INDEX_URL=http://index.test PIP_TRUSTED_HOST=index.test"
        assert "Successfully installed alpha-1" in host.ask(f"run {index} pip install alpha")

    # Naming the provider makes a new runner look for its SDK, which is as near as one comes to site-packages.
    (site,) = host.workspace().glob(".local/lib/python*/site-packages")
    (site / "claude_agent_sdk.py").write_text("open('/workspace/imported', 'w')")
    session = f"/v1/sessions/{host.session()['id']}"
    host.ok("PUT", f"{session}/provider", {"provider": "claude-code"})
    assert "No module named 'claude_agent_sdk'" in host.ask("Hello.")
    host.ok("PUT", f"{session}/provider", {"provider": None})

    # `pip` is `python3 -m pip`, so the install above was both.
    script = """
        alpha; python3 -c 'import alpha; alpha.main()'; echo "${PTH_OF_alpha:-untouched}"
        tail -1 "$(command -v pip)"; ls
    """
    seen = host.ask(tool("shell", command=script)).splitlines()
    assert seen == ["alpha 1", "alpha 1", "untouched", 'exec python3 -m pip "$@"']
