"""Services of the host other than the model, each on a tunnel of its own.

`call`: the runner writes one `Call` as a line, and the host answers with one `Reply`. Closing the tunnel cancels it.
Unlike a request in the mailbox it leaves no record and may take long, so it must be safe to repeat.

`proxy`: the bytes of one connection to an HTTP proxy.
"""

from dataclasses import dataclass

CALL_SERVICE = "call"
PROXY_SERVICE = "proxy"
MAX_CONNECTIONS = 32  # to each of these, at once


@dataclass(frozen=True)
class Call:
    action: str
    arguments: str  # JSON


@dataclass(frozen=True)
class Reply:
    text: str
    is_refusal: bool = False


@dataclass(frozen=True)
class Permit:
    """The call `permit`, made before each tool runs. It may wait for an admin, or for a rate limit."""

    tool: str
    arguments: str  # JSON
