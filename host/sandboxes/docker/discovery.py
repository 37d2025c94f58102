"""Where an engine may be, and whether anything listens there. This needs no SDK, so it is quick."""

import socket
from collections.abc import Mapping, Sequence

from host.sandboxes.sandbox import SandboxError

CONNECT_SECONDS = 2

START_REMEDY = "Start Docker or Podman, or set `host` under [docker] in config.toml to its socket."
PERMISSION_REMEDY = (
    "Add this user to the socket's group (`sudo usermod -aG docker $USER`) and log in again, "
    "or use rootless Docker or Podman."
)


def engine_urls(configured: str | None, environment: Mapping[str, str]) -> list[str]:
    """The engines to try, in order. One that the user named is the only one."""
    if named := configured or environment.get("DOCKER_HOST"):
        return [named]
    sockets = ["/var/run/docker.sock"]
    if runtime := environment.get("XDG_RUNTIME_DIR"):
        sockets += [f"{runtime}/docker.sock", f"{runtime}/podman/podman.sock"]
    if home := environment.get("HOME"):
        sockets += [f"{home}/.docker/run/docker.sock", f"{home}/.docker/desktop/docker.sock"]
        sockets += [f"{home}/.colima/default/docker.sock"]
    return [f"unix://{path}" for path in (*sockets, "/run/podman/podman.sock")]


def first_listening(urls: Sequence[str]) -> str:
    """Return the first of `urls` that takes a connection, or raise SandboxError."""
    denied = []
    for url in urls:
        if url.startswith("tcp://"):
            return url  # only ever named by the user, so there is no other to choose
        if not url.startswith("unix://"):
            raise SandboxError(
                f"Berth cannot use the engine at {url}. It must mount this machine's folders: "
                "name a unix:// or tcp:// address in DOCKER_HOST, or in `host` under [docker] in config.toml."
            )
        try:
            with socket.socket(socket.AF_UNIX) as probe:
                probe.settimeout(CONNECT_SECONDS)
                probe.connect(url.removeprefix("unix://"))
        except PermissionError:
            denied.append(url)
        except OSError:
            continue
        else:
            return url
    if denied:
        raise SandboxError(f"Permission denied on the engine's socket {denied[0]}. {PERMISSION_REMEDY}")
    where = urls[0] if len(urls) == 1 else "any of the usual sockets"
    raise SandboxError(f"No container engine answers at {where}. {START_REMEDY}")
