"""Whether a sandbox may reach a host: its agent's mode, what admins have granted, and then the guard."""

from dataclasses import dataclass, field
from weakref import WeakKeyDictionary

from host.access.consents import ONCE_SECONDS, Consents, Wish
from host.agents.egress import Target, as_address
from host.agents.groups import AgentGroup
from host.agents.profiles import Profiles
from host.audit import Audit, Outcome
from host.egress.guard import Guard
from host.egress.network import Streams
from host.errors import Forbidden
from host.literals import literal
from host.sessions.services import Attendee

MAX_TARGETS = 2000  # in the life of one sandbox, which bounds what it can add to the audit log

BRIEFINGS = {
    "none": "You cannot reach the web.",
    "allowlist": "web_fetch, and programs that obey HTTP(S)_PROXY, reach only hosts that an admin has listed.",
    "ask": "web_fetch, and programs that obey HTTP(S)_PROXY, reach the web. The first call to a new host waits for "
    "an admin; if it gives up first, you are told when to try again.",
    "public": "web_fetch, and programs that obey HTTP(S)_PROXY, reach the public web.",
}


@dataclass(frozen=True)
class Gate:
    guard: Guard
    profiles: Profiles
    consents: Consents
    audit: Audit
    recorded: WeakKeyDictionary[Attendee, set[tuple[Target, Outcome]]] = field(
        default_factory=WeakKeyDictionary
    )

    async def connect(self, attendee: Attendee, target: Target, *, tls: bool) -> Streams:
        if len(self.recorded.get(attendee, ())) >= MAX_TARGETS:
            raise Forbidden(f"This sandbox has tried {MAX_TARGETS} hosts, which is the limit.")
        try:
            await self._allow(attendee, target)  # first, because a lookup alone can carry data out
            addresses = await self.guard.vet(attendee.agent, target)
        except Forbidden as refusal:
            self._record(attendee, target, "denied", str(refusal))
            raise
        self._record(attendee, target, "success", None)
        return await self.guard.dial(target, addresses, tls=tls)

    def brief(self, agent: AgentGroup) -> str:
        return BRIEFINGS[self.profiles.current(agent).settings.egress.mode]

    async def _allow(self, attendee: Attendee, target: Target) -> None:
        agent = attendee.agent
        settings = self.profiles.current(agent).settings.egress
        if settings.mode == "none":
            raise Forbidden(
                f"{agent.id} has no web access. An admin can change that with `berth egress mode`."
            )
        if settings.mode == "public" or settings.lists(target):
            return
        if settings.mode == "allowlist":
            raise Forbidden(
                f"{target} is not on the allowlist. An admin can run `berth egress allow {target} --agent {agent.id}`."
            )
        if as_address(target.host):  # no admin is asked about what would be refused anyway
            await self.guard.vet(agent, target)
        details = (
            f"It could send that host anything that it knows. `once` lasts {ONCE_SECONDS // 60} minutes, in this "
            "conversation. `always` adds the host to the agent's list."
        )
        name = str(target)
        wish = Wish(
            "egress", name, name, f"reach {literal(name)}", details, ("once", "always"), is_single_use=False
        )
        await self.consents.obtain(attendee, wish)

    def _record(self, attendee: Attendee, target: Target, outcome: Outcome, error: str | None) -> None:
        """Once for each sandbox, because pip or git makes hundreds of connections to one host."""
        recorded = self.recorded.setdefault(attendee, set())
        if (target, outcome) not in recorded:
            event, actor = "egress.refused" if error else "egress.allowed", f"agent:{attendee.agent.id}"
            self.audit.record(event, actor, outcome, str(target), session=attendee.session.id, error=error)
            recorded.add((target, outcome))
