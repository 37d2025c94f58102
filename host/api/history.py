"""Sessions' events, search, usage and budgets."""

from dataclasses import dataclass
from datetime import date

from aiohttp import web

from host.admin.costs import CostAdmin
from host.api.chats import MAX_PAGE, Cursor
from host.api.endpoint import Endpoint, Input, Limit
from host.api.streams import KEEP_ALIVE, KEEP_ALIVE_SECONDS, new_stream, sse
from host.channels.local import qualified
from host.clock import Clock
from host.errors import Gone, Invalid
from host.gateway.budgets import Budget
from host.gateway.settings import BudgetSettings
from host.gateway.usage import Grouping, UsageRow
from host.history.event_log import Event, EventLog, MessageRow, ToolCallRow
from host.history.feed import Feed
from host.history.search import Hit, Search
from host.sessions.registry import Sessions


class EventsQuery(Input):
    after: Cursor | None = None  # by default, all that is kept
    last: Cursor | None = None


class SearchQuery(Limit):
    q: str
    chat: str | None = None


class UsageQuery(Limit):
    by: Grouping = "day"
    since: date = date.min
    until: date = date.max
    agent: str | None = None
    session: str | None = None
    task: str | None = None
    user: str | None = None


class BudgetChange(BudgetSettings):
    agent: str | None = None


@dataclass(frozen=True)
class Activity:
    last_seq: int
    messages: list[MessageRow]
    tool_calls: list[ToolCallRow]


@dataclass(frozen=True)
class HistoryApi:
    sessions: Sessions
    events: EventLog
    search: Search
    costs: CostAdmin
    feed: Feed
    clock: Clock

    def endpoints(self) -> list[Endpoint]:
        return [
            Endpoint("GET", "/v1/sessions/{session}/events", self.page),
            Endpoint("GET", "/v1/sessions/{session}/stream", self.stream),
            Endpoint("GET", "/v1/sessions/{session}/activity", self.activity),
            Endpoint("POST", "/v1/sessions/{session}/reindex", self.reindex),
            Endpoint("GET", "/v1/search", self.find),
            Endpoint("GET", "/v1/usage", self.usage),
            Endpoint("GET", "/v1/budgets", self.budgets),
            Endpoint("PATCH", "/v1/budgets", self.set_budget),
        ]

    async def page(self, session: str, query: EventsQuery) -> list[Event]:
        return self.events.page(session, self._start(session, query), MAX_PAGE)

    async def stream(self, session: str, query: EventsQuery, request: web.Request) -> web.StreamResponse:
        """Server-sent events: each `update` with its seq as the id, and `live` output, which has none."""
        after = self._start(session, query)
        if resumed := request.headers.get("Last-Event-ID"):
            if not (resumed.isascii() and resumed.isdecimal() and len(resumed) < 18):
                raise Invalid("Last-Event-ID must be an event's number.")
            after = self._start(session, EventsQuery(after=int(resumed)))
        self.events.page(session, after, 0)  # a number behind the horizon gets an error, not a stream
        response = new_stream()
        with self.feed.follow(session, live=True) as follower:
            await response.prepare(request)
            while self.sessions.find(session):
                try:
                    page = self.events.page(session, after, MAX_PAGE)
                except Gone:  # the client hears why when it reconnects
                    break
                live = [sse("live", each) for each in follower.take_live()]
                await response.write(
                    b"".join([*live, *(sse("update", each, each.seq) for each in page)]) or KEEP_ALIVE
                )
                if page:
                    after = page[-1].seq
                elif follower.closed:
                    break
                else:
                    await follower.wait(self.clock, self.clock.monotonic() + KEEP_ALIVE_SECONDS)
        return response

    async def activity(self, session: str, query: Limit) -> Activity:
        key = self.sessions.get(session).id
        return Activity(
            self.events.last_seq(key),
            self.events.messages(key, query.limit),
            self.events.tool_calls(key, query.limit),
        )

    async def reindex(self, session: str) -> None:
        with self.events.database.transaction():
            self.events.rebuild(self.sessions.get(session).id)

    async def find(self, query: SearchQuery) -> list[Hit]:
        return self.search.find(query.q, query.chat and qualified(query.chat), query.limit)

    async def usage(self, query: UsageQuery) -> list[UsageRow]:
        filters = query.model_dump(include={"agent", "session", "task", "user"}, exclude_none=True)
        if query.user:
            filters["user"] = qualified(query.user)
        return self.costs.usage.report(
            query.by, query.since.isoformat(), query.until.isoformat(), filters, query.limit
        )

    async def budgets(self) -> list[Budget]:
        return self.costs.all_budgets()

    async def set_budget(self, actor: str, body: BudgetChange) -> list[Budget]:
        return self.costs.set_budget(
            actor, body.agent, body.model_dump(exclude_unset=True, exclude={"agent"})
        )

    def _start(self, session: str, query: EventsQuery) -> int:
        last = self.events.last_seq(self.sessions.get(session).id)
        if query.after is None:
            return max(self.events.horizon(session), 0 if query.last is None else last - query.last)
        if query.after > last:
            raise Invalid(f"The session's last event is {last}, so there is no {query.after} to go on from.")
        return query.after
