"""Telling the admins."""

import uuid

from host.channels.local import ADMIN_CHAT
from host.delivery.outbox import Outbox, Place
from host.logs import Log
from host.storage.database import Database

log = Log(__name__)


class Alerts:
    def __init__(self, database: Database, outbox: Outbox) -> None:
        self._database = database
        self._outbox = outbox

    def send(self, text: str) -> None:
        """Never raises: the trouble being reported may be that nothing can be written."""
        try:
            with self._database.transaction():
                self._outbox.tell(f"alert:{uuid.uuid4().hex}", Place(ADMIN_CHAT), text)
        except Exception:
            log.exception("alert.lost", alert=text)
