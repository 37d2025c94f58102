"""A local index of small pip and npm packages."""

import contextlib
import functools
import http.server
import io
import json
import tarfile
import threading
import zipfile
from collections.abc import Iterator
from pathlib import Path


class Handler(http.server.SimpleHTTPRequestHandler):
    def do_GET(self) -> None:
        index = self.server.index
        index.requests.append(self.path)
        if "stalled" in self.path:
            index.released.wait()
        with contextlib.suppress(ConnectionError):
            super().do_GET()

    def log_message(self, *_: object) -> None:
        pass


class Index:
    """A request for a package called `stalled` gets no answer until `released` is set."""

    def __init__(self, folder: Path, url: str) -> None:
        self.url = url
        self.requests: list[str] = []
        self.released = threading.Event()
        self._folder = folder

    def add_wheel(self, name: str, version: str = "1", *, requires: str = "") -> None:
        """Its module and its script print its name and version."""
        info = f"{name}-{version}.dist-info"
        metadata = f"Metadata-Version: 2.1\nName: {name}\nVersion: {version}\n"
        files = {
            f"{name}.py": f"def main(): print('{name} {version}')",
            f"{name}.pth": f"import os; os.environ['PTH_OF_{name}'] = 'ran'\n",
            f"{info}/METADATA": metadata + (f"Requires-Dist: {requires}\n" if requires else ""),
            f"{info}/WHEEL": "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n",
            f"{info}/entry_points.txt": f"[console_scripts]\n{name} = {name}:main\n",
            f"{info}/RECORD": "",
        }
        with zipfile.ZipFile(self._path(f"pip/{name}/{name}-{version}-py3-none-any.whl"), "w") as wheel:
            for path, text in files.items():
                wheel.writestr(path, text)

    def add_sdist(self, name: str, code: str) -> str:
        """Building it runs `code`, and needs no other package. Return its URL."""
        project = "[build-system]\nrequires = []\nbuild-backend = 'setup'\nbackend-path = ['.']\n"
        files = {f"{name}-1/setup.py": code, f"{name}-1/pyproject.toml": project}
        return self._add_tar(f"pip/{name}/{name}-1.tar.gz", files)

    def add_npm(self, name: str) -> None:
        manifest = {"name": name, "version": "1.0.0", "bin": {name: "index.js"}}
        files = {
            "package/package.json": json.dumps(manifest),
            "package/index.js": f"#!/usr/bin/env node\nconsole.log('{name} 1')",
        }
        release = manifest | {"dist": {"tarball": self._add_tar(f"npm/{name}.tgz", files)}}
        listing = {"name": name, "dist-tags": {"latest": "1.0.0"}, "versions": {"1.0.0": release}}
        self._path(f"npm/{name}").write_text(json.dumps(listing))

    def _add_tar(self, path: str, files: dict[str, str]) -> str:
        with tarfile.open(self._path(path), "w:gz") as tar:
            for name, text in files.items():
                entry = tarfile.TarInfo(name)
                entry.size = len(text)
                tar.addfile(entry, io.BytesIO(text.encode()))
        return f"{self.url}/{path}"

    def _path(self, name: str) -> Path:
        path = self._folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        return path


@contextlib.contextmanager
def serving_index(folder: Path) -> Iterator[Index]:
    handler = functools.partial(Handler, directory=folder)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        server.index = Index(folder, f"http://127.0.0.1:{server.server_port}")
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        try:
            yield server.index
        finally:
            server.index.released.set()
            server.shutdown()
