"""Chats of the local channel, which come into being when they are first used."""

from host.agents.groups import MAIN, AgentGroups
from host.errors import Conflict
from host.routing.chats import Chats
from host.storage.database import Database


class LocalChats:
    def __init__(self, database: Database, chats: Chats, agents: AgentGroups) -> None:
        self._database = database
        self._chats = chats
        self._agents = agents

    def ensure(self, chat_id: str) -> None:
        """A new local chat is a direct chat with the agent `main`."""
        if not self._chats.exists(chat_id):
            self.connect(chat_id, MAIN)

    def connect(self, chat_id: str, agent_id: str) -> None:
        """Wire the chat to this agent, unless it already talks to another."""
        self._agents.get(agent_id)
        wired = [wiring.agent_id for wiring in self._chats.wirings(chat_id)]
        if agent_id in wired:
            return
        if wired:
            raise Conflict(
                f"The chat {chat_id} talks to {', '.join(wired)}. Choose another chat for {agent_id}."
            )
        with self._database.transaction():
            if not self._chats.exists(chat_id):
                self._chats.create(chat_id)
            self._chats.wire(chat_id, agent_id)
