"""The way in for every message. When `accept` returns, the message is on disk and will not be lost."""

from dataclasses import dataclass

from agent_runner.protocol.messages import MAX_FILES, MAX_TEXT_BYTES, MIB, is_file_name
from host.channels.channel import Incoming, chat_id
from host.errors import Invalid, TooLarge
from host.history.chat_log import ChatLog, Message
from host.logs import Log
from host.routing.router import Outcome, Router
from host.storage.database import Database

log = Log(__name__)


@dataclass(frozen=True)
class Accepted:
    n: int
    outcome: Outcome
    repeat: bool = True


class Intake:
    def __init__(self, database: Database, chat_log: ChatLog, router: Router) -> None:
        self._database = database
        self._chat_log = chat_log
        self._router = router

    async def accept(self, incoming: Incoming) -> Accepted:
        """Store and route a message in one transaction. A repeat changes nothing."""
        _check(incoming)
        chat = chat_id(incoming.channel_type, incoming.platform_id)
        accepted = await self._database.write_soon(lambda: self._store(chat, incoming))
        if not accepted.repeat:
            log.info("message.accepted", chat=chat, n=accepted.n, outcome=accepted.outcome)
        return accepted

    def _store(self, chat: str, incoming: Incoming) -> Accepted:
        if earlier := self.find(chat, incoming.account, incoming.platform_message_id):
            return earlier
        message = Message(
            chat_id=chat,
            thread_id=incoming.thread_id,
            sender_id=incoming.sender_id,
            sender_name=incoming.sender_name,
            text=incoming.text,
            attachments=incoming.attachments,
        )
        logged = self._chat_log.add("in", incoming.platform_message_id, message)
        outcome = self._router.route(logged)
        self._database.run(
            """INSERT INTO intake (messaging_group_id, platform_message_id, account, n, outcome)
               VALUES (?, ?, ?, ?, ?)""",
            *(chat, incoming.platform_message_id, incoming.account, logged.n, outcome),
        )
        return Accepted(logged.n, outcome, repeat=False)

    def find(self, chat: str, account: str, platform_message_id: str) -> Accepted | None:
        return self._database.one(
            Accepted,
            """SELECT n, outcome FROM intake
               WHERE messaging_group_id = ? AND platform_message_id = ? AND account = ?""",
            *(chat, platform_message_id, account),
        )


def _check(incoming: Incoming) -> None:
    if len(incoming.text.encode()) > MAX_TEXT_BYTES:
        raise TooLarge(f"The message is over the limit of {MAX_TEXT_BYTES // MIB} MiB. Send it as a file.")
    if not incoming.text.strip() and not incoming.attachments:
        raise Invalid("The message is empty.")
    if len(incoming.attachments) > MAX_FILES:
        raise TooLarge(f"A message can have at most {MAX_FILES} files.")
    names = [attachment.name for attachment in incoming.attachments]
    for name in names:
        if not is_file_name(name):
            raise Invalid(f"{name[:80]!r} is not a plain file name.")
        if names.count(name) > 1:
            raise Invalid(f"Two files are named {name}. Rename one.")
