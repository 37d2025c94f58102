"""Where a server with a URL is, and what may be sent to it."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass

from host.agents.groups import AgentGroup
from host.errors import Forbidden

# For a host and a port, the only IP addresses that may be dialled. It may raise Forbidden.
Vet = Callable[[AgentGroup, str, int], Awaitable[list[str]]]


@dataclass(frozen=True)
class Remote:
    """Both functions are asked for each request, so a change of rules or of a secret holds at once."""

    url: str
    addresses: Callable[[str, int], Awaitable[list[str]]]
    token: Callable[[], str | None]


async def loopback_only(agent: AgentGroup, host: str, port: int) -> list[str]:
    if host != "127.0.0.1":
        raise Forbidden(f"{host} may not be reached. Only 127.0.0.1 may.")
    return [host]
