"""The one place where the host's parts are built and joined.

channel -> intake -> router -> inbound.db -> runner -> outbound.db -> collector -> outbox -> channel
"""

import asyncio
import contextlib
from collections import ChainMap
from collections.abc import AsyncIterator, Mapping
from functools import partial

from agent_runner.protocol import requests
from agent_runner.protocol.calls import PROXY_SERVICE, Permit
from agent_runner.protocol.messages import AGENT_CHANNEL
from agent_runner.protocol.passthrough import TERMS_CALL, TermsWanted
from agent_runner.protocol.web import WebFetch, WebSearch
from host.access.approvals import TIMER as APPROVAL_TIMER
from host.access.approvals import Approvals
from host.access.consents import Consents
from host.access.pairing import Pairing
from host.access.people import People, Rank, direct_chats
from host.access.permissions import Permissions
from host.access.strangers import Strangers
from host.access.tokens import Tokens
from host.admin.agents import AgentAdmin
from host.admin.channels import ChannelAdmin
from host.admin.costs import CostAdmin
from host.admin.explain import Explainer
from host.admin.models import ModelAdmin
from host.admin.mounts import MountAdmin
from host.admin.people import PeopleAdmin
from host.admin.reach import ReachAdmin
from host.admin.rooms import RoomAdmin
from host.admin.sessions import SessionAdmin
from host.admin.skills import SkillAdmin
from host.admin.status import StatusBoard
from host.agents.groups import MAIN, AgentGroups
from host.agents.profiles import Profiles
from host.api.access import AccessApi
from host.api.admin import AdminApi
from host.api.attach import AttachApi
from host.api.callers import Callers
from host.api.channels import ChannelApi
from host.api.chats import ChatApi
from host.api.deliveries import DeliveryApi
from host.api.editing import EditingApi
from host.api.endpoint import Endpoint
from host.api.files import FileApi
from host.api.folders import FolderApi
from host.api.history import HistoryApi
from host.api.markdown import MarkdownApi
from host.api.openapi import describing
from host.api.reach import ReachApi
from host.api.rooms import RoomApi
from host.api.skills import SkillApi
from host.api.tasks import TaskApi
from host.api.tokens import TokenApi
from host.audit import TIMER as AUDIT_TIMER
from host.audit import Audit
from host.channels.adapter import Traits
from host.channels.channel import Channel
from host.channels.local import ADMIN_CHAT, LOCAL, LocalChannel
from host.chats.chats import Chats
from host.chats.wirings import Wirings
from host.clock import Clock
from host.config import ConfigFile
from host.connections.connection import ConnectionParts
from host.connections.direct_chats import DirectChats
from host.connections.hub import Hub
from host.connections.reception import Reception
from host.connections.state import ChannelState
from host.console.logins import Logins
from host.console.site import Site
from host.delivery.alerts import Alerts
from host.delivery.courier import Courier
from host.delivery.outbox import Outbox
from host.egress.credentials import Credentials
from host.egress.fetch import WebFetcher
from host.egress.gate import Gate
from host.egress.guard import Guard
from host.egress.network import Internet
from host.egress.proxy import Proxy
from host.egress.relay import Relay
from host.egress.search import WebSearcher
from host.folders.errands import Errands
from host.folders.grounds import Grounds
from host.folders.mounts import Mounts
from host.folders.records import WorktreeRecords
from host.folders.worktrees import Worktrees
from host.gateway.budgets import Budgets
from host.gateway.gateway import Gateway
from host.gateway.images import Images
from host.gateway.passthrough.service import PassThrough
from host.gateway.settings import BudgetSettings
from host.gateway.transcription import Transcriber
from host.gateway.usage import UsageLog
from host.history.blocks import Blocks
from host.history.chat_log import ChatLog
from host.history.event_log import EventLog
from host.history.feed import Feed
from host.history.search import Search
from host.home import Home
from host.mcp.servers import McpServers
from host.problems import Problems
from host.requests.desk import Desk
from host.requests.history import HistoryRequests
from host.requests.mcp_servers import McpServerRequests
from host.requests.new_agents import NewAgentRequests
from host.requests.overdrafts import Overdrafts
from host.requests.packages import PackageRequests, RebuildRequests
from host.requests.petitions import Petitions
from host.requests.questions import TIMER as QUESTION_TIMER
from host.requests.questions import Questions
from host.requests.todos import Todos
from host.routing.amendments import Amendments
from host.routing.commands import Command, Commands
from host.routing.conversations import Conversations
from host.routing.door import Door
from host.routing.holding import Holding
from host.routing.intake import Intake
from host.routing.local_chats import LocalChats
from host.routing.newcomers import ChatKind, SenderKind, reconsider
from host.routing.outcomes import Outcomes
from host.routing.progress import Tracker
from host.routing.replies import Replies
from host.routing.router import Router
from host.routing.session_commands import SessionCommands
from host.sandboxes.sandbox import Sandbox
from host.scheduling.delayed import TIMER as DELAY_TIMER
from host.scheduling.delayed import DelayedMessages
from host.scheduling.planner import Planner
from host.scheduling.scheduler import Scheduler
from host.scheduling.tasks import TIMER as TASK_TIMER
from host.scheduling.tasks import Tasks
from host.scheduling.tools import TaskTools
from host.secrets import Secrets
from host.sessions.collector import Collector
from host.sessions.delegations import Delegations
from host.sessions.destinations import Destinations
from host.sessions.dispatches import Dispatches
from host.sessions.judge import Judge
from host.sessions.poster import Poster
from host.sessions.provisions import Provisions
from host.sessions.receipts import Receipts
from host.sessions.registry import Sessions
from host.sessions.rush import Rush
from host.sessions.services import Services
from host.sessions.setbacks import Setbacks
from host.sessions.shift import ShiftParts
from host.sessions.supervisor import Supervisor
from host.sessions.watchers import Watchers
from host.skills.shelf import Shelf
from host.storage.database import Database
from host.storage.files import FileStore
from host.timers import Timed, Timers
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
        session_bell, chat_bell, timer_bell, approval_bell, feed = Bell(), Bell(), Bell(), Bell(), Feed()

        direct_bell, budget_bell = Bell(), Bell()

        # Records
        files = FileStore(home.files)
        chat_log = ChatLog(database, feed, clock)
        outbox = Outbox(database, chat_bell, clock)
        alerts = Alerts(database, outbox, partial(direct_chats, database, Rank.OWNER))
        problems = Problems(alerts.send, secrets.redact)
        config = ConfigFile(home.config, environment, problems)
        audit = Audit(database, lambda: config.access().audit_days, secrets.redact, timer_bell, clock)
        audit.check()
        agents = AgentGroups(database, home.groups, clock)
        profiles = Profiles(database, problems, config.timezone)
        chats, wirings = Chats(database, clock), Wirings(database, clock)
        events, blocks, search = EventLog(database, feed, clock), Blocks(database), Search(database)

        def limits_of(agent_id: str | None) -> BudgetSettings:
            if agent_id is None:
                return config.current().budget
            return (
                profiles.current(agent).settings.budget
                if (agent := agents.find(agent_id))
                else BudgetSettings()
            )

        usage = UsageLog(database, clock, config.timezone)
        budgets = Budgets(database, limits_of, agents.family, config.timezone, alerts.send, clock)
        gateway = Gateway(
            config.current, secrets, environment, usage, problems, clock, Images(files), budgets
        )

        def zone_of(agent_id: str) -> str:
            return profiles.current(agents.get(agent_id)).timezone

        def has_channel(name: str) -> bool:
            return name == LOCAL or name in config.current().channels

        # Sessions
        sessions, rush, services = Sessions(database, clock), Rush(clock), Services()
        desk = Desk(database, lambda *asked: permissions.enforce(*asked))
        dispatches = Dispatches(database, sessions, session_bell, rush, events, feed, clock)
        receipts = Receipts(database, dispatches, session_bell, clock)
        destinations = Destinations(database, wirings, sessions, dispatches, session_bell, clock)
        delegations = Delegations(
            database, chats, chat_log, sessions, dispatches, outbox, alerts, audit, config.delegation, clock
        )
        judge = Judge(agents, dispatches, destinations, delegations, outbox, chat_log)
        delayed = DelayedMessages(database, outbox, sessions, destinations, zone_of, timer_bell, clock)
        passthrough = PassThrough(gateway, config.current, audit, secrets.redact)
        services.register_call(
            TERMS_CALL,
            TermsWanted,
            lambda who, _: passthrough.terms(profiles.current(who.agent).settings.model),
        )
        shelf, worktree_records = Shelf(problems, sandbox.isolated), WorktreeRecords(database, home.worktrees)
        services.briefings.append(shelf.briefing)
        mounts = Mounts(
            *(home, database, lambda: config.current().mount_roots, agents, profiles, worktree_records),
            *(audit, problems, sandbox.isolated),
        )
        shift_parts = ShiftParts(
            sandbox=sandbox,
            gateway=gateway,
            passthrough=passthrough,
            profiles=profiles,
            collector=Collector(
                database,
                sessions,
                dispatches,
                judge,
                delegations,
                desk.answer,
                delayed.hold,
                receipts,
                outbox,
                audit,
                events,
            ),
            setbacks=Setbacks(database, sessions, dispatches, outbox, alerts, problems, clock),
            make_poster=partial(Poster, dispatches, receipts, destinations, clock),
            dispatches=dispatches,
            services=services,
            survey=Grounds(mounts, worktree_records).survey,
            blocks=blocks,
            rush=rush,
            files=files,
            feed=feed,
            clock=clock,
        )
        provisions = Provisions(sandbox, profiles, feed, problems)
        supervisor = Supervisor(
            shift_parts,
            provisions,
            home.sessions,
            agents,
            sessions,
            dispatches,
            session_bell,
            config.sessions,
            lambda session: overdrafts.must_wait(session),
            problems,
        )

        # Delivery
        channels: dict[str, Channel] = {LOCAL: LocalChannel()}
        carriers = ChainMap[str, Channel](channels, {AGENT_CHANNEL: delegations})
        courier = Courier(
            database,
            outbox,
            chat_log,
            carriers,
            receipts,
            alerts,
            secrets.redact,
            clock,
            lambda *stall: hub.note_stall(*stall),
        )

        # Access
        people, strangers = People(database, chats, audit, clock), Strangers(database, audit, clock)
        pairing = Pairing(database, people, audit, config.access, clock)
        approvals = Approvals(
            database,
            people,
            sessions,
            dispatches,
            outbox,
            audit,
            feed,
            approval_bell,
            timer_bell,
            config.access,
            clock,
        )

        # Tasks
        tasks = Tasks(database, timer_bell)
        scheduler = Scheduler(
            *(
                database,
                tasks,
                chats,
                wirings,
                people,
                sessions,
                dispatches,
                usage,
                outbox,
                alerts,
                audit,
                feed,
            ),
            *(config.tasks, clock, has_channel),
        )
        dispatches.watch_runs(scheduler.run_ended)
        planner = Planner(database, tasks, scheduler, audit, zone_of, sandbox.isolated, config.tasks, clock)
        task_tools = TaskTools(tasks, planner, people)
        task_tools.register(desk)

        def on_access_change() -> None:
            reconsider(approvals)
            scheduler.reconsider()
            database.after_commit(lambda: logins.reconsider(everybody=True))
            database.after_commit(lambda: direct_bell.ring(*hub.connections))

        # What agents may ask for
        petitions = Petitions(approvals, config.access)
        questions = Questions(database, destinations, receipts, outbox, timer_bell, clock)
        packages = PackageRequests(petitions, agents, profiles, sandbox)
        rebuilds = RebuildRequests(packages)
        mcp_servers = McpServerRequests(petitions, agents, profiles)
        new_agents = NewAgentRequests(petitions, agents, profiles, destinations)
        overdrafts = Overdrafts(
            database, budgets, approvals, sessions, dispatches, outbox, session_bell, budget_bell, clock
        )
        desk.register(
            "search_history", requests.SearchHistory, HistoryRequests(search, blocks, agents, profiles).ask
        )
        approvals.register(overdrafts, packages, rebuilds, mcp_servers, new_agents)
        desk.register("ask_user_question", requests.AskUserQuestion, questions.ask)
        desk.register(packages.action, requests.InstallPackages, packages.ask)
        desk.register(rebuilds.action, requests.RequestRebuild, rebuilds.ask)
        desk.register(mcp_servers.action, requests.AddMcpServer, mcp_servers.ask)
        desk.register(new_agents.action, requests.CreateAgent, new_agents.ask)

        # What agents may do
        tool_consents = Consents(approvals, "tool")
        permissions: Permissions = Permissions(agents, profiles, tool_consents, events, audit, clock)
        services.register_call("permit", Permit, permissions.permit)
        approvals.register(tool_consents)
        todos = Todos(database, events)
        desk.register("write_todos", requests.WriteTodos, todos.ask)

        # What agents may reach
        guard, credentials = Guard(Internet(), profiles), Credentials(database)
        host_consents = Consents(
            approvals, "egress", lambda agent, host: profiles.allow_host(agents.get(agent), host)
        )
        credential_consents = Consents(approvals, "credential")
        gate = Gate(guard, profiles, host_consents, audit)
        relay = Relay(gate, credentials, secrets, credential_consents, audit)
        searcher = WebSearcher(lambda: config.current().web_search, guard, secrets, permissions, audit)
        approvals.register(host_consents, credential_consents)
        services.tunnels[PROXY_SERVICE] = Proxy(relay).serve
        services.register_call("web_fetch", WebFetch, WebFetcher(relay, permissions).fetch)
        services.register_call("web_search", WebSearch, searcher.search)
        services.briefings += [gate.brief, credentials.brief]

        # MCP
        mcp = McpServers(
            profiles, permissions, secrets, guard.addresses, problems, audit, isolated=sandbox.isolated
        )
        mcp.register(services)

        # Routing
        outcomes, commands = Outcomes(database, chat_log, feed), Commands(database, people, outbox, audit)
        local_chats = LocalChats(database, chats, wirings, agents, audit)
        holding = Holding(
            database,
            approvals,
            agents,
            people,
            strangers,
            chat_log,
            outcomes,
            outbox,
            alerts,
            config.access,
            clock,
        )
        replies = Replies(
            approvals,
            pairing,
            questions,
            people,
            strangers,
            audit,
            chats,
            wirings,
            sessions,
            outbox,
            on_access_change,
        )
        router = Router(
            wirings,
            people,
            strangers,
            holding,
            replies,
            commands,
            questions,
            sessions,
            dispatches,
            chat_log,
            outcomes,
            blocks,
        )
        for kind in (SenderKind, ChatKind):
            approvals.register(
                kind(holding, router, outcomes, agents, chats, wirings, people, strangers, clock)
            )
        amendments = Amendments(
            replies, wirings, people, holding, sessions, dispatches, chat_log, outcomes, blocks
        )
        intake = Intake(database, chats, chat_log, outcomes, router, amendments)
        tracker = Tracker(sessions, dispatches, delegations, questions, holding, outcomes, outbox)

        # Platforms
        def on_connected(channel: str, traits: Traits) -> None:
            direct_bell.ring(channel)
            if traits.webhook:
                hub.listen_for_webhooks()

        channel_state, door = ChannelState(database, clock), Door(chats, wirings, people, holding)
        reception = Reception(
            intake,
            door.welcome,
            files,
            channel_state,
            Transcriber(gateway, config.current, usage, problems, clock),
            clock,
        )
        connection_parts = ConnectionParts(
            reception, channel_state, files, outbox, secrets, problems, on_connected, clock
        )
        hub: Hub = Hub(connection_parts, config, channels)
        feed.tap(hub.show)

        # Admin
        channel_admin = ChannelAdmin(
            database,
            config,
            home.config,
            hub,
            connection_parts,
            agents,
            chats,
            wirings,
            people,
            audit,
            serving,
        )
        errands = Errands(home, sandbox, provisions, profiles)
        worktrees = Worktrees(
            home,
            environment,
            database,
            worktree_records,
            errands,
            agents,
            sessions,
            dispatches,
            supervisor,
            audit,
            clock,
        )
        mount_admin = MountAdmin(mounts, agents, profiles, sessions, supervisor, audit)
        agent_admin = AgentAdmin(
            database,
            config,
            agents,
            profiles,
            sessions,
            dispatches,
            supervisor,
            outbox,
            approvals,
            audit,
            provisions,
            worktrees,
            (shelf.forget, mounts.forget),
        )
        session_admin = SessionAdmin(
            database, config, sandbox, agents, profiles, sessions, dispatches, supervisor, usage, todos, audit
        )
        people_admin = PeopleAdmin(
            database,
            people,
            pairing,
            agents,
            has_channel,
            on_access_change,
        )
        room_admin = RoomAdmin(
            *(database, chats, wirings, destinations, agents, sessions, dispatches, questions, outbox),
            *(audit, on_access_change, clock),
        )
        explainer = Explainer(chat_log, outcomes, tracker, sessions, dispatches, outbox)
        board = StatusBoard(
            *(serving, config, sandbox, channel_admin, agents, profiles, dispatches, supervisor.slots),
            *(outbox, approvals, overdrafts, problems),
        )

        # Chat commands
        acts = SessionCommands(sessions, dispatches, delegations, questions, outbox, blocks, todos, clock)
        costs = CostAdmin(home.config, usage, budgets, overdrafts, agents, profiles, audit)
        commands.register(
            stop=Command("interrupt the agent, and drop what it has not answered", Rank.MEMBER, acts.stop),
            clear=Command(
                "start afresh; the agent's files stay", Rank.AGENT_ADMIN, acts.clear, Rank.MEMBER, ("reset",)
            ),
            status=Command(
                "show the agent, its model and what it is doing", Rank.MEMBER, session_admin.status
            ),
            compact=Command(
                "replace the conversation so far by a summary", Rank.AGENT_ADMIN, acts.pass_on, Rank.MEMBER
            ),
            usage=Command("show tokens, cost and budgets", Rank.MEMBER, costs.command),
            tasks=Command("list the tasks of this chat", Rank.MEMBER, task_tools.command),
            help=Command("show this list", Rank.STRANGER, commands.help),
        )

        timed: dict[str, Timed] = {
            AUDIT_TIMER: audit,
            APPROVAL_TIMER: approvals,
            QUESTION_TIMER: questions,
            TASK_TIMER: scheduler,
            DELAY_TIMER: delayed,
        }

        permissions.enforced.update(desk.actions(), ("web_fetch", "web_search"))

        self.feed = feed
        self.callers = Callers(people)
        tokens = Tokens(database, people, audit, lambda: logins.reconsider(), clock)
        logins: Logins = Logins(tokens, self.callers)
        self.site = Site(lambda: config.current().console, lambda: self.endpoints, logins, problems)
        conversations, watchers = Conversations(local_chats, sessions, people), Watchers(feed, clock)
        endpoints = [
            *AttachApi(conversations, watchers, events, chat_log, outcomes, tracker, feed, clock).endpoints(),
            *TokenApi(tokens, agents, self.site.listen, serving).endpoints(),
            *DeliveryApi(database, outbox, audit).endpoints(),
            *EditingApi(agent_admin).endpoints(),
            *MarkdownApi().endpoints(),
            *ChatApi(
                wirings,
                local_chats,
                conversations,
                watchers,
                intake,
                outcomes,
                tracker,
                chat_log,
                feed,
                files,
                clock,
            ).endpoints(),
            *FileApi(files).endpoints(),
            *AdminApi(
                board, agent_admin, session_admin, ModelAdmin(config, gateway), conversations
            ).endpoints(),
            *FolderApi(mount_admin, worktrees, local_chats, sessions).endpoints(),
            *SkillApi(SkillAdmin(shelf, agents, audit)).endpoints(),
            *AccessApi(people_admin, strangers, approvals, audit, feed, clock).endpoints(),
            *RoomApi(room_admin, explainer, chat_log).endpoints(),
            *HistoryApi(sessions, events, search, costs).endpoints(),
            *ReachApi(
                ReachAdmin(database, agents, profiles, credentials, secrets, people, audit)
            ).endpoints(),
            *ChannelApi(channel_admin).endpoints(),
            *TaskApi(tasks, planner, agents, local_chats, feed, clock).endpoints(),
        ]
        self.endpoints: list[Endpoint] = describing(endpoints)
        self._config = config
        self._gateway = gateway
        self._supervisor = supervisor
        self._deliveries = Workers("delivery", chat_bell, courier.serve_chat, problems, clock)
        self._background: list[Workers | Hub | Site] = [
            self.site,
            Workers("timer", timer_bell, Timers(timed, clock).serve, problems, clock),
            Workers(
                "direct chats",
                direct_bell,
                DirectChats(database, hub, people, chats, approvals).open_missing,
                problems,
                clock,
            ),
            Workers("budget", budget_bell, overdrafts.watch, problems, clock),
            hub,
            Workers("approval", approval_bell, approvals.carry_out, problems, clock),
        ]

        # Take up what the last host left
        with database.transaction():
            if agents.find(MAIN) is None:
                agents.create(MAIN)
            local_chats.ensure(ADMIN_CHAT)
            people.install_owner()
            sessions.mark_all_stopped()
        chat_bell.ring(*outbox.waiting_chats())
        approval_bell.ring(*(approval.id for approval in approvals.open()))
        timer_bell.ring(*timed)

    @contextlib.asynccontextmanager
    async def working(self) -> AsyncIterator[None]:
        """Run sessions and deliver messages. Leaving the block drains both."""
        try:
            async with asyncio.TaskGroup() as group:
                tasks = [
                    group.create_task(self._supervisor.run()),
                    group.create_task(self._deliveries.run()),
                    *(group.create_task(workers.run()) for workers in self._background),
                    group.create_task(self._gateway.warm_up(self._config.current().model)),
                ]
                yield
                await self._supervisor.drain()
                await self._deliveries.finish(DELIVERY_DRAIN_SECONDS)
                for task in tasks:
                    task.cancel()
        finally:
            await self._gateway.close()
