"""The sandbox settings in config.toml."""

from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from host.storage.edited import Section, matching

SandboxKind = Literal["docker", "bubblewrap", "process"]

FolderName = Annotated[
    str,
    AfterValidator(
        matching(
            r"(?!.*\.\.)[^\W_][\w.-]{0,63}",
            "up to 64 letters, digits and _.-, starting with a letter or a digit",
        )
    ),
]
HostPath = Annotated[
    str,
    AfterValidator(matching(r"(~|~?/[^\x00-\x1f\ud800-\udfff]{0,1000})", "a path that begins with / or ~/")),
]


class SharedFolder(Section):
    """One of the `mount_roots` in config.toml, or of the `mounts` in container.json."""

    path: HostPath
    writable: bool = False


class DockerSettings(Section):
    """The `[docker]` section."""

    # Any Linux image with `python3`, 3.11 or later, on its PATH.
    base_image: str = Field(default="python:3.13-slim", pattern=r"^[A-Za-z0-9][\w.:/@-]*$")
    # The engine's URL. Without one: DOCKER_HOST, then the usual Docker and Podman sockets.
    host: str | None = Field(default=None, pattern=r"^(unix|tcp)://.+")
    # The network on which packages are downloaded. Without one: the engine's default.
    build_network: str | None = Field(default=None, pattern=r"^[A-Za-z0-9][\w.-]*$")
