"""The one place where the host's parts are built and joined.

channel -> intake -> router -> inbound.db -> runner -> outbound.db -> collector -> outbox -> channel
"""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Mapping
from functools import partial

from host.admin.agents import AgentAdmin
from host.admin.models import ModelAdmin
from host.admin.sessions import SessionAdmin
from host.admin.status import StatusBoard
from host.agents.groups import MAIN, AgentGroups
from host.agents.profiles import Profiles
from host.api.admin import AdminApi
from host.api.chats import ChatApi
from host.api.files import FileApi
from host.channels.channel import Channel
from host.channels.local import ADMIN_CHAT, LOCAL, LocalChannel
from host.clock import Clock
from host.config import ConfigFile
from host.delivery.alerts import Alerts
from host.delivery.courier import Courier
from host.delivery.outbox import Outbox
from host.gateway.gateway import Gateway
from host.gateway.usage import UsageLog
from host.history.chat_log import ChatLog
from host.history.feed import Feed
from host.home import Home
from host.problems import Problems
from host.routing.chats import Chats
from host.routing.commands import Commands
from host.routing.intake import Intake
from host.routing.local_chats import LocalChats
from host.routing.progress import Tracker
from host.routing.router import Router
from host.sandboxes.sandbox import Sandbox
from host.secrets import Secrets
from host.sessions.collector import Collector
from host.sessions.destinations import Destinations
from host.sessions.dispatches import Dispatches
from host.sessions.poster import Poster
from host.sessions.receipts import Receipts
from host.sessions.registry import Sessions
from host.sessions.rush import Rush
from host.sessions.setbacks import Setbacks
from host.sessions.shift import ShiftParts
from host.sessions.supervisor import Supervisor
from host.storage.database import Database
from host.storage.files import FileStore
from host.workers import Bell, Workers

DELIVERY_DRAIN_SECONDS = 3.0


class App:
    """Joins the parts, and starts and stops them in order. No part is ever given the App."""

    def __init__(
        self,
        home: Home,
        environment: Mapping[str, str],
        database: Database,
        secrets: Secrets,
        sandbox: Sandbox,
        clock: Clock,
        *,
        serving: bool,
    ) -> None:
        session_bell, chat_bell, feed = Bell(), Bell(), Feed()
        files = FileStore(home.files)
        chat_log = ChatLog(database, feed, clock)
        outbox = Outbox(database, chat_bell, clock)
        alerts = Alerts(database, outbox)
        problems = Problems(alerts.send, secrets.redact)

        agents = AgentGroups(database, home.groups, clock)
        profiles = Profiles(database, problems)
        chats = Chats(database, clock)
        local_chats = LocalChats(database, chats, agents)
        config = ConfigFile(home.config, environment, problems)
        usage = UsageLog(database, clock)
        gateway = Gateway(config.current, secrets, environment, usage, problems, clock)

        sessions = Sessions(database, clock)
        rush = Rush(clock)
        dispatches = Dispatches(database, sessions, session_bell, rush, feed, clock)
        receipts = Receipts(database, dispatches, session_bell, clock)
        destinations = Destinations(dispatches)
        shift_parts = ShiftParts(
            sandbox=sandbox,
            gateway=gateway,
            profiles=profiles,
            collector=Collector(
                database, agents, sessions, dispatches, destinations, receipts, outbox, chat_log
            ),
            setbacks=Setbacks(database, sessions, dispatches, outbox, alerts, problems, clock),
            make_poster=partial(Poster, dispatches, receipts, destinations, clock),
            rush=rush,
            files=files,
            feed=feed,
            clock=clock,
        )
        supervisor = Supervisor(
            shift_parts,
            home.sessions,
            agents,
            sessions,
            dispatches,
            session_bell,
            lambda: config.current().sessions,
            problems,
        )

        channels: dict[str, Channel] = {LOCAL: LocalChannel()}
        courier = Courier(database, outbox, chat_log, channels, receipts, alerts, secrets.redact, clock)
        deliveries = Workers("delivery", chat_bell, courier.serve_chat, problems, clock)

        agent_admin = AgentAdmin(database, config, agents, profiles, sessions, dispatches, supervisor, outbox)
        session_admin = SessionAdmin(
            database, config, sandbox, agents, profiles, sessions, dispatches, supervisor, usage
        )
        board = StatusBoard(
            serving,
            config,
            sandbox,
            channels,
            agents,
            profiles,
            dispatches,
            supervisor.slots,
            outbox,
            problems,
        )

        commands = Commands(dispatches, outbox, session_admin.describe)
        intake = Intake(database, chat_log, Router(chats, sessions, dispatches, commands, outbox))
        tracker = Tracker(sessions, dispatches, outbox)

        self.feed = feed
        self.endpoints = [
            *ChatApi(chats, local_chats, intake, tracker, chat_log, feed, files, clock).endpoints(),
            *FileApi(files).endpoints(),
            *AdminApi(board, agent_admin, session_admin, ModelAdmin(config, gateway)).endpoints(),
        ]
        self._config = config
        self._gateway = gateway
        self._supervisor = supervisor
        self._deliveries = deliveries

        if agents.find(MAIN) is None:
            agents.create(MAIN)
        local_chats.ensure(ADMIN_CHAT)
        sessions.mark_all_stopped()
        for chat_id in outbox.waiting_chats():
            chat_bell.ring(chat_id)

    @contextlib.asynccontextmanager
    async def working(self) -> AsyncIterator[None]:
        """Run sessions and deliver messages. Leaving the block drains both."""
        try:
            async with asyncio.TaskGroup() as group:
                tasks = [
                    group.create_task(self._supervisor.run()),
                    group.create_task(self._deliveries.run()),
                    group.create_task(self._gateway.warm_up(self._config.current().model)),
                ]
                yield
                await self._supervisor.drain()
                await self._deliveries.finish(DELIVERY_DRAIN_SECONDS)
                for task in tasks:
                    task.cancel()
        finally:
            await self._gateway.close()
