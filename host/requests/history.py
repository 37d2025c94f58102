"""search_history."""

from dataclasses import dataclass

from agent_runner.protocol.requests import SearchHistory
from host.agents.groups import AgentGroups
from host.agents.profiles import Profiles
from host.history.search import Search
from host.literals import shorten
from host.sessions.asker import Asker

MAX_HITS = 50


@dataclass(frozen=True)
class HistoryRequests:
    search: Search
    agents: AgentGroups
    profiles: Profiles

    def ask(self, asker: Asker, arguments: SearchHistory) -> str:
        agent = self.agents.get(asker.session.agent_id)
        is_wide = self.profiles.current(agent).settings.search_scope == "agent"
        chat = None if is_wide else asker.answering.chat_id or ""
        limit = min(max(arguments.limit, 1), MAX_HITS)
        hits = self.search.find(
            arguments.query, chat, limit, seen_by=agent.id, before=asker.answering.n or 2**62
        )
        lines = [
            f"{hit.timestamp[:16]}Z {hit.sender}{f' in {hit.chat}' * is_wide}: {shorten(hit.excerpt, 500)}"
            for hit in hits
        ]
        return "\n".join(lines) or "Nothing was found."
