"""The sandbox settings in config.toml."""

from typing import Literal

from pydantic import Field

from host.storage.edited import Section

SandboxKind = Literal["docker", "bubblewrap", "process"]


class DockerSettings(Section):
    """The `[docker]` section."""

    # Any Linux image with `python3`, 3.11 or later, on its PATH.
    base_image: str = Field(default="python:3.13-slim", pattern=r"^[A-Za-z0-9][\w.:/@-]*$")
    # The engine's URL. Without one: DOCKER_HOST, then the usual Docker and Podman sockets.
    host: str | None = Field(default=None, pattern=r"^(unix|tcp)://.+")
    # The network on which packages are downloaded. Without one: the engine's default.
    build_network: str | None = Field(default=None, pattern=r"^[A-Za-z0-9][\w.-]*$")
