"""Which fault an SDK's exception stands for."""

import re

from pydantic_ai import exceptions as sdk

from host.gateway import faults
from host.gateway.faults import Fault, FaultKind
from host.gateway.remote.transport import ResponseTooLarge

# Wordings of "too long" that pydantic-ai does not know. The last is a request above a per-minute token limit.
OVERFLOW_WORDS = re.compile(
    r"context (length|size|window|limit)|(prompt|input|string) (is )?too long|input token count"
    r"|maximum model length|request too large",
    re.IGNORECASE,
)
FILTER_CODES = ("content_filter", "content_policy_violation", "invalid_prompt")

# The first that matches wins.
KINDS: tuple[tuple[type[Exception], FaultKind], ...] = (
    (sdk.ModelContextWindowExceededError, faults.OVERFLOW),
    (sdk.ContentFilterError, faults.REFUSED),
    (sdk.ModelAuthenticationError, faults.BAD_KEY),
    (sdk.ModelQuotaExceededError, faults.NO_QUOTA),
    (sdk.ModelNotFoundError, faults.NOT_FOUND),
    (sdk.ModelRateLimitError, faults.RATE_LIMITED),
    (sdk.ModelRequestRejectedError, faults.REJECTED),
    (sdk.UnexpectedModelBehavior, faults.GARBLED),
    (sdk.ModelAPIError, faults.SERVER_ERROR),
)


def diagnose(error: Exception) -> Fault:
    """Any exception has a diagnosis: given nonsense, the SDKs raise whatever their code runs into."""
    chain = _causes(error)
    cause = chain[-1]
    if any(isinstance(link, ResponseTooLarge) for link in chain):
        return Fault(faults.ENDLESS)
    if any(getattr(link, "status_code", None) in range(300, 400) for link in chain):
        return Fault(faults.REDIRECTED)
    if isinstance(error, sdk.ModelHTTPError):
        words = _provider_words(error.body)
        detail = f"HTTP {error.status_code}: {words}" if words else f"HTTP {error.status_code}"
        return Fault(_http_kind(error, words), detail, error.retry_after)
    if isinstance(error, sdk.ModelConnectionError):
        if error.phase not in ("read", "write", None):
            return Fault(faults.UNREACHABLE, str(cause) or type(cause).__name__)
        if isinstance(error, sdk.ModelTimeoutError):
            return Fault(faults.SILENT)
        return Fault(faults.BROKEN_OFF, str(cause))
    if isinstance(error, sdk.ModelAPIError):
        words = _provider_words(error.body) or error.message
        return Fault(faults.OVERFLOW if OVERFLOW_WORDS.search(words) else _kind(error), words)
    return Fault(_kind(error), f"{type(error).__name__}: {error}")


def _causes(error: BaseException) -> list[BaseException]:
    """The error and all that led to it, outermost first."""
    chain = [error]
    while (cause := chain[-1].__cause__) and cause not in chain:
        chain.append(cause)
    return chain


def _kind(error: Exception) -> FaultKind:
    return next((kind for error_type, kind in KINDS if isinstance(error, error_type)), faults.GARBLED)


def _http_kind(error: sdk.ModelHTTPError, words: str) -> FaultKind:
    if error.status_code == 413 or (error.status_code in (400, 422, 429) and OVERFLOW_WORDS.search(words)):
        return faults.OVERFLOW
    if error.provider_error_code in FILTER_CODES:
        return faults.REFUSED
    if error.status_code == 405:
        return faults.NOT_FOUND
    return _kind(error)


def _provider_words(body: object) -> str:
    """The message in an error's body. A proxy's HTML page has none worth showing."""
    while isinstance(body, dict):
        body = body.get("error") or body.get("message") or body.get("detail")
    return body if isinstance(body, str) and not body.lstrip().startswith("<") else ""
