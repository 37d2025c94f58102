"""Taking what a runner has committed: its messages into the outbox, and its acks into the dispatches."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

from agent_runner.protocol.codec import ShapeError, decode
from agent_runner.protocol.messages import (
    MAX_FILES,
    MAX_REPLY_CHARACTERS,
    OutContent,
    is_file_name,
    is_message_id,
)
from host.agents.groups import AgentGroups
from host.channels.channel import chat_id
from host.delivery.outbox import Origin, Outbox
from host.errors import TooLarge
from host.history.chat_log import ChatLog, Message
from host.logs import Log
from host.sessions.allowance import ROWS, Allowance
from host.sessions.destinations import Destinations
from host.sessions.dispatches import Dispatch, Dispatches
from host.sessions.mailbox_errors import Damaged
from host.sessions.mailroom import Mailroom
from host.sessions.outbound import OutRow
from host.sessions.receipts import Receipts
from host.sessions.registry import Session, Sessions
from host.storage.database import Database
from host.storage.faults import is_disk_fault
from host.storage.files import Attachment

log = Log(__name__)

MAX_EMOJI_CHARACTERS = 64
NO_REPLY = "The agent finished without a reply that could be sent."


class Refusal(Exception):
    """A row will not be sent. The agent reads the reason."""


@dataclass(frozen=True)
class Collected:
    rows: int
    ended: int
    claimed: frozenset[str]


class Collector:
    def __init__(
        self,
        database: Database,
        agents: AgentGroups,
        sessions: Sessions,
        dispatches: Dispatches,
        destinations: Destinations,
        receipts: Receipts,
        outbox: Outbox,
        chat_log: ChatLog,
    ) -> None:
        self._database = database
        self._agents = agents
        self._sessions = sessions
        self._dispatches = dispatches
        self._destinations = destinations
        self._receipts = receipts
        self._outbox = outbox
        self._chat_log = chat_log

    async def collect(
        self, session_id: str, mailroom: Mailroom, posted: Sequence[str], allowance: Allowance
    ) -> Collected:
        """Take all that is new. `posted` names the messages that the runner may have acked."""
        rows = 0
        while True:
            session = self._sessions.get(session_id)
            haul = await mailroom.read(session.collected_seq, posted)
            rows += len(haul.rows)
            allowance.rows -= len(haul.rows)
            if allowance.rows < 0:
                raise Damaged(mailroom.outbound_db, f"has over {ROWS} messages that nobody asked for")
            verdicts = [await self._judge(session, row, mailroom, allowance) for row in haul.rows]
            finished = {key: status for key, status in haul.acks.items() if status in ("completed", "failed")}
            if haul.rows or finished:
                await self._database.write_soon(partial(self._take, session, haul.rows, verdicts, finished))
            if not haul.more:
                return Collected(rows, len(finished), frozenset(haul.acks.keys() - finished.keys()))

    async def _judge(
        self, session: Session, row: OutRow, mailroom: Mailroom, allowance: Allowance
    ) -> Message | Refusal:
        try:
            content = _read_content(row)
            chat, thread = self._authorise(session, row)
            refers_to = self._referent(session, row, content, chat, thread)
            attachments = [await _fetch(row.id, name, mailroom, allowance) for name in content.files]
        except Refusal as refusal:
            return refusal
        agent = self._agents.get(session.agent_id)
        sender = f"agent:{agent.id}"
        return Message(
            chat, thread, sender, agent.name, content.text, content.operation, refers_to, (*attachments,)
        )

    def _authorise(self, session: Session, row: OutRow) -> tuple[str, str | None]:
        if row.channel_type or row.platform_id or row.thread_id:
            chat, thread = chat_id(row.channel_type, row.platform_id), row.thread_id or None
        else:
            chat, thread = session.chat_id or "", session.thread_id
        if not self._destinations.allows(session, chat, thread):
            raise Refusal("this agent may not write to that chat or thread.")
        return chat, thread

    def _referent(
        self, session: Session, row: OutRow, content: OutContent, chat: str, thread: str | None
    ) -> int | None:
        """The `n` of the message that the row answers, edits or reacts to."""
        answered = self._dispatches.find(session.id, row.in_reply_to)
        if content.operation in ("message", "notice"):
            return (
                answered.n if answered and (answered.chat_id, answered.thread_id) == (chat, thread) else None
            )
        n = self._outbox.delivered_as(Origin(session.id, content.target or ""))
        if n is None and content.operation == "reaction":
            heard = self._dispatches.find(session.id, content.target or "")
            n = heard.n if heard else None
        target = self._chat_log.find(n) if n else None
        if target is None or (target.message.chat_id, target.message.thread_id) != (chat, thread):
            raise Refusal(f"that message is not in the chat, or is not open to this {content.operation}.")
        return n

    def _take(
        self,
        session: Session,
        rows: list[OutRow],
        verdicts: list[Message | Refusal],
        finished: dict[str, str],
    ) -> None:
        """The cursor, the replies and the acks move together, so each reply is queued exactly once."""
        for row, verdict in zip(rows, verdicts, strict=True):
            self._take_row(session, row, verdict)
        if rows:
            self._sessions.set_collected(session.id, rows[-1].seq)
        self._take_acks(session, finished)

    def _take_row(self, session: Session, row: OutRow, verdict: Message | Refusal) -> None:
        origin = Origin(session.id, row.id)
        answered = self._dispatches.find(session.id, row.in_reply_to)
        if answered and answered.status == "withdrawn":
            verdict = Refusal("the turn was stopped.")
        if isinstance(verdict, Message):
            self._outbox.add(origin.key, verdict, origin)
            self._dispatches.note_reply(session.id, verdict.chat_id)
            return
        log.warning("outbound.refused", session=session.id, seq=row.seq, reason=str(verdict))
        if is_message_id(row.id):
            self._receipts.refused(origin, str(verdict))

    def _take_acks(self, session: Session, finished: dict[str, str]) -> None:
        found = (self._dispatches.find(session.id, message_id) for message_id in finished)
        ending = [dispatch for dispatch in found if dispatch and dispatch.status == "open"]
        completed: list[Dispatch] = []
        failed: list[Dispatch] = []
        for dispatch in ending:
            answered = finished[dispatch.id] == "completed" and not _is_left_in_silence(dispatch)
            (completed if answered else failed).append(dispatch)
        self._dispatches.end(session.id, completed, "completed")
        self._dispatches.end(session.id, failed, "failed")
        for dispatch in {each.chat_id: each for each in failed if _is_left_in_silence(each)}.values():
            if dispatch.place:
                self._outbox.tell(f"no-reply:{session.id}:{dispatch.id}", dispatch.place, NO_REPLY)
        if ending and session.failures:
            self._sessions.forget_failures(session.id)


def _is_left_in_silence(dispatch: Dispatch) -> bool:
    return bool(dispatch.trigger) and dispatch.n is not None and not dispatch.replied


def _read_content(row: OutRow) -> OutContent:
    if not is_message_id(row.id):
        raise Refusal("its id is not valid.")
    if row.kind != "chat":
        raise Refusal(f"{row.kind[:40]!r} is not a kind of message.")
    try:
        content = decode(OutContent, row.content)
    except ShapeError as error:
        raise Refusal(f"its content is malformed: {error}") from None
    if len(content.text) > (
        MAX_EMOJI_CHARACTERS if content.operation == "reaction" else MAX_REPLY_CHARACTERS
    ):
        raise Refusal("its text is too long.")
    if not content.text.strip() and not content.files:
        raise Refusal("it is empty.")
    if len(content.files) > (MAX_FILES if content.operation == "message" else 0):
        raise Refusal("it has too many files.")
    if not all(map(is_file_name, content.files)):
        raise Refusal("one of its files does not have a plain name.")
    return content


async def _fetch(message_id: str, name: str, mailroom: Mailroom, allowance: Allowance) -> Attachment:
    if allowance.file_bytes <= 0:
        raise Refusal("too many bytes of files were sent in one turn.")
    try:
        attachment = await mailroom.copy_file(message_id, name)
    except TooLarge as error:
        raise Refusal(str(error)) from None
    except OSError as error:
        if is_disk_fault(error):
            raise
        raise Refusal(f"the file {name} is missing, or is not a regular file.") from None
    allowance.file_bytes -= attachment.size
    return attachment
