"""The HTTP client under the SDKs. It decides which headers leave, and how much may come back."""

import asyncio
from collections.abc import AsyncIterator
from contextvars import ContextVar
from urllib.parse import urlsplit

import httpx2

from host.gateway.settings import Endpoint

# The SDKs add headers from the process's environment, such as OPENAI_CUSTOM_HEADERS, whichever server they
# talk to. Those can hold another provider's credentials.
SENT_HEADERS = frozenset(
    {"accept", "anthropic-beta", "anthropic-version", "content-length", "content-type", "host", "user-agent"}
)
LOOPBACK = ("localhost", "127.0.0.1", "::1")
SLICE_BYTES = 4096  # parsing this much holds the event loop for a few milliseconds

# The most that a response to the current task may hold. The SDKs have no way to pass it with a request.
response_limit: ContextVar[int] = ContextVar("response_limit")


class ResponseTooLarge(Exception):
    """The body has passed `response_limit`."""


class BoundedBody(httpx2.AsyncByteStream):
    """The SDKs buffer a line, or an error's body, whatever its length. So the bound has to lie below them."""

    def __init__(self, body: httpx2.AsyncByteStream, limit: int) -> None:
        self._body = body
        self._limit = limit

    async def __aiter__(self) -> AsyncIterator[bytes]:
        received = 0
        async for data in self._body:
            received += len(data)
            if received > self._limit:
                raise ResponseTooLarge(f"over {self._limit} bytes")
            for start in range(0, len(data), SLICE_BYTES):
                yield data[start : start + SLICE_BYTES]
                await asyncio.sleep(0)

    async def aclose(self) -> None:
        await self._body.aclose()


def http_client(endpoint: Endpoint, key: str | None) -> httpx2.AsyncClient:
    """A client that adds `key` to each request. The SDKs never see the key."""

    async def set_headers(request: httpx2.Request) -> None:
        for name in set(request.headers) - SENT_HEADERS:
            del request.headers[name]
        request.headers["accept-encoding"] = "identity"  # so that the bound is on what gets parsed
        if key and endpoint.api == "anthropic":
            request.headers["x-api-key"] = key
        elif key:
            request.headers["authorization"] = f"Bearer {key}"

    async def bound_body(response: httpx2.Response) -> None:
        assert isinstance(response.stream, httpx2.AsyncByteStream)
        response.stream = BoundedBody(response.stream, response_limit.get())

    url = urlsplit(endpoint.base_url)
    return httpx2.AsyncClient(
        event_hooks={"request": [set_headers], "response": [bound_body]},
        follow_redirects=False,  # the key would follow too
        limits=httpx2.Limits(max_connections=None, max_keepalive_connections=20),
        trust_env=url.scheme == "https" or url.hostname not in LOOPBACK,  # no proxy for a local model
    )
