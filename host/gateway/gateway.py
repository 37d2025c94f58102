"""A model call from start to end: attempts, then the fallback model, then a reason."""

import asyncio
import contextlib
import gc
import re
from collections.abc import AsyncIterator, Callable, Mapping
from dataclasses import dataclass, replace

from agent_runner.protocol.model import Completed, Failed, Heard, Preamble, Restart, Said, TextDelta, ToolSpec
from host.clock import Clock, backoff
from host.errors import BerthError, Unavailable
from host.gateway import faults, offline
from host.gateway.conversation import Conversation, Emit
from host.gateway.faults import Fault
from host.gateway.images import Images
from host.gateway.loader import ModelLoader
from host.gateway.settings import OFFLINE, Endpoint, GatewaySettings, ModelSettings, find_endpoint
from host.gateway.usage import ModelCall, Outcome, Spent, UsageLog
from host.logs import Log
from host.problems import Problems
from host.secrets import Secrets

log = Log(__name__)

# It offers a tool, because a model that takes none would pass the probe and then fail every turn.
PROBE = Conversation(
    Preamble(
        "This is a connection test. Use no tool.",
        (ToolSpec("wait", "Does nothing.", '{"type": "object", "properties": {}}'),),
    ),
    (Heard("Reply with one word: ready", sender="Berth"),),
)


@dataclass(frozen=True)
class Caller:
    """Whose call it is. A model of None is the one in the settings."""

    session_id: str
    agent_group_id: str
    model: str | None = None
    fallback_model: str | None = None
    user_id: str | None = None
    task_id: str | None = None
    dispatch_id: str | None = None


class LiveText:
    """Passes on a call's progress, and knows whether there is any to take back."""

    def __init__(self, emit: Emit | None) -> None:
        self._emit = emit
        self._showing = False

    async def show(self, event: TextDelta | Restart) -> None:
        self._showing = isinstance(event, TextDelta)
        if self._emit:
            await self._emit(event)

    async def take_back(self) -> None:
        if self._showing:
            await self.show(Restart())


@dataclass(frozen=True)
class Job:
    """What stays the same over a call's attempts."""

    caller: Caller | None  # None for a probe
    conversation: Conversation
    limits: GatewaySettings
    live: LiveText


class Gateway:
    """Settings and keys are looked up for each call, so an edit needs no restart."""

    def __init__(
        self,
        settings: Callable[[], ModelSettings],
        secrets: Secrets,
        environment: Mapping[str, str],
        usage: UsageLog,
        problems: Problems,
        clock: Clock,
        images: Images | None = None,
    ) -> None:
        self._images = images
        self._settings = settings
        self._secrets = secrets
        self._environment = environment
        self._usage = usage
        self._problems = problems
        self._clock = clock
        self._loader = ModelLoader()

    async def call(self, caller: Caller, conversation: Conversation, emit: Emit) -> Completed | Failed:
        """Continue `conversation`. Whatever a model or its API does, this returns in bounded time."""
        settings = self._settings()
        job = Job(caller, conversation, settings.gateway, LiveText(emit))
        models = (caller.model or settings.model, caller.fallback_model or settings.fallback_model)
        failures: list[Failed] = []
        for model in dict.fromkeys(filter(None, models)):
            try:
                return await self._ask(model, job, settings)
            except Fault as fault:
                if fault.kind.remedy is None:  # the conversation is at fault, and the runner must know
                    return fault.for_chat(model)
                self._problems.report(f"model:{model}", self._explain(fault, model, settings))
                failures.append(fault.for_chat(model))
        return failures[0]

    async def warm_up(self, model: str) -> None:
        """Load what `model` needs, in a thread. If something is wrong, the first call reports it."""
        with contextlib.suppress(Fault):
            if endpoint := self._endpoint(model, self._settings()):
                await self._loader.load(endpoint, self._key(replace(endpoint, key_required=False)))
                gc.freeze()  # the SDKs' objects would add 0.2 s to every full collection

    async def probe(self, model: str) -> str:
        """Make one tiny call and return the reply, or raise BerthError with the cause and the remedy."""
        settings = self._settings()
        job = Job(None, PROBE, settings.gateway.model_copy(update={"attempts": 1}), LiveText(None))
        try:
            said = (await self._ask(model, job, settings)).said
        except Fault as fault:
            raise Unavailable(self._explain(fault, model, settings)) from None
        if not said.text.strip() and not said.calls:
            raise Unavailable(f"The model {model} gave an empty answer. Check that it is a chat model.")
        return said.text.strip() or "(a tool call)"

    @contextlib.asynccontextmanager
    async def trying(self, settings: ModelSettings, keys: Mapping[str, str]) -> AsyncIterator["Gateway"]:
        """A gateway with other settings and keys, whose failures are nobody's problem."""
        secrets = self._secrets.with_values(keys)
        unheard = Problems(lambda _: True, secrets.redact)
        trial = Gateway(lambda: settings, secrets, self._environment, self._usage, unheard, self._clock)
        try:
            yield trial
        finally:
            await trial.close()

    def access(self, model: str) -> tuple[Endpoint | None, str | None]:
        """Where a model is and its key, for calls that are not conversations. Raise BerthError if that is not known."""
        try:
            endpoint = self._endpoint(model, self._settings())
            return endpoint, self._key(endpoint) if endpoint else None
        except Fault as fault:
            raise Unavailable(self._explain(fault, model, self._settings())) from None

    async def close(self) -> None:
        await self._loader.close()

    async def _ask(self, model: str, job: Job, settings: ModelSettings) -> Completed:
        if endpoint := self._endpoint(model, settings):
            images = await self._images.load(job.conversation.entries) if self._images else {}
            completed = await self._keep_trying(
                endpoint, replace(job, conversation=replace(job.conversation, images=images))
            )
            self._problems.clear(f"model:{model}")
            return completed
        self._record(job, OFFLINE, Spent(price=0), 0, "completed")
        return Completed(offline.respond(job.conversation.entries))

    async def _keep_trying(self, endpoint: Endpoint, job: Job) -> Completed:
        deadline = self._clock.monotonic() + job.limits.call_seconds
        failures = 0
        while True:
            try:
                return await self._attempt(endpoint, job, deadline - self._clock.monotonic())
            except Fault as fault:
                failures += 1
                session = job.caller and job.caller.session_id
                log.warning("model.attempt_failed", session=session, model=endpoint.model, fault=fault)
                await job.live.take_back()
                if fault.kind is faults.REJECTED and (plain := _plainer(job.conversation)):
                    job = replace(job, conversation=plain)
                    continue
                delay = retry_delay(fault, failures, job.limits)
                if delay is None or self._clock.monotonic() + delay >= deadline:
                    raise
            await self._clock.sleep(delay)

    async def _attempt(self, endpoint: Endpoint, job: Job, seconds: float) -> Completed:
        model = await self._loader.load(endpoint, self._key(endpoint))
        started = self._clock.monotonic()
        reports = [Spent()]
        outcome: Outcome | None = "cancelled"
        try:
            async with asyncio.timeout(seconds):
                completed = await model.attempt(job.conversation, job.limits, job.live.show, reports.append)
            outcome = "completed"
            return completed
        except TimeoutError:
            outcome = "failed"
            raise Fault(faults.TOO_SLOW, f"the limit is {job.limits.call_seconds:g} seconds") from None
        except Fault as fault:
            outcome = None if fault.kind is faults.UNREACHABLE else "failed"
            raise
        finally:
            if outcome:
                self._record(job, endpoint.model, reports[-1], self._clock.monotonic() - started, outcome)

    def _endpoint(self, model: str, settings: ModelSettings) -> Endpoint | None:
        try:
            return find_endpoint(model, settings, self._environment)
        except BerthError as error:
            raise Fault(faults.MISCONFIGURED, str(error)) from None

    def _key(self, endpoint: Endpoint) -> str | None:
        try:
            key = self._secrets.get(endpoint.key_secret) if endpoint.key_secret else None
        except BerthError as error:
            raise Fault(faults.NO_KEY, str(error)) from None
        if not key and endpoint.key_required:
            raise Fault(faults.NO_KEY, f"{endpoint.key_secret} is not set")
        if key and not re.fullmatch(r"[!-~]+", key):  # the HTTP library's complaint would quote the key
            raise Fault(faults.NO_KEY, f"{endpoint.key_secret} holds a space or a character outside ASCII")
        return key

    def _explain(self, fault: Fault, model: str, settings: ModelSettings) -> str:
        endpoint = None if fault.kind is faults.MISCONFIGURED else self._endpoint(model, settings)
        return fault.for_admin(model, endpoint, self._secrets.redact)

    def _record(self, job: Job, model: str, spent: Spent, seconds: float, outcome: Outcome) -> None:
        session, group = (job.caller.session_id, job.caller.agent_group_id) if job.caller else (None, None)
        cause = (
            (job.caller.user_id, job.caller.task_id, job.caller.dispatch_id)
            if job.caller
            else (None, None, None)
        )
        self._usage.record(ModelCall(session, group, model, spent, seconds, outcome, *cause))


def retry_delay(fault: Fault, failures: int, limits: GatewaySettings) -> float | None:
    """Seconds to wait before the next attempt, or None if there should be none."""
    attempts = {"never": 1, "once": min(2, limits.attempts), "all": limits.attempts}[fault.kind.retries]
    asked = fault.retry_after or 0
    if failures >= attempts or asked > limits.longest_retry_seconds:
        return None
    usual = backoff(failures, first=limits.first_retry_seconds, longest=limits.longest_retry_seconds)
    return max(usual, asked)


def _plainer(conversation: Conversation) -> Conversation | None:
    """The conversation with no stored reasoning and no pictures, or None if it has none to leave out.

    One stale signature, or one picture for a model that takes none, would fail every later turn.
    """
    entries = [replace(e, provider_state="") if isinstance(e, Said) else e for e in conversation.entries]
    is_plain = entries == list(conversation.entries) and not conversation.images
    return None if is_plain else replace(conversation, entries=entries, images={})
