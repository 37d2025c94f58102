"""Running the sample MCP server: inside a sandbox, or on a port of this machine."""

import contextlib
import importlib.metadata
import json
import shutil
import socket
import threading
from pathlib import Path

import uvicorn
from packaging.requirements import Requirement

from tests.support import mcp_server
from tests.support.host import wait_for

STDIO = {"command": "python3", "args": ["sample/mcp_server.py"]}


def install(workspace):
    """Copy the server, and the SDK as it is installed here. The sandbox's Python must be of the same version."""
    folder = workspace / "sample"
    folder.mkdir(parents=True)
    shutil.copy(mcp_server.__file__, folder)
    wanted, seen = [Requirement("mcp")], set()
    for requirement in wanted:
        package = importlib.metadata.distribution(requirement.name)
        for top in {file.parts[0] for file in package.files} - {"..", "__pycache__"} - seen:
            seen.add(top)
            source = Path(package.locate_file(top))
            (shutil.copytree if source.is_dir() else shutil.copy2)(source, folder / top)
        for each in map(Requirement, package.requires or ()):
            extras = ("", *requirement.extras)
            is_needed = not each.marker or any(each.marker.evaluate({"extra": extra}) for extra in extras)
            if is_needed and each not in wanted:
                wanted.append(each)


def configure(host, servers, *, port=None, **settings):
    if port:
        settings["egress"] = {"private": [f"127.0.0.1:{port}"]}
    draft = host.root / "container.draft"
    draft.write_text(json.dumps({"mcp_servers": servers, **settings}))
    draft.replace(host.home.groups / "main" / "container.json")


def problems(host):
    """The text of each MCP server's problem, by the server's name."""
    found = host.status()["problems"]
    return {each["id"].partition("/")[2]: each["text"] for each in found if each["id"].startswith("mcp:")}


@contextlib.contextmanager
def listening(app):
    """Serve an ASGI application. Yield its port, and a list that gets the path and headers of each request."""
    requests = []

    async def record(scope, receive, send):
        if scope["type"] == "http":
            requests.append(
                (scope["path"], {key.decode(): value.decode() for key, value in scope["headers"]})
            )
        await app(scope, receive, send)

    server = uvicorn.Server(uvicorn.Config(record, log_config=None, ws="none", timeout_graceful_shutdown=1))
    with socket.create_server(("127.0.0.1", 0)) as listener:
        thread = threading.Thread(target=server.run, args=([listener],), daemon=True)
        thread.start()
        try:
            wait_for(lambda: server.started, "the MCP server")
            yield listener.getsockname()[1], requests
        finally:
            server.should_exit = True
            thread.join()
