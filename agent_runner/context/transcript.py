"""The conversation, kept in outbound.db so that it outlives the runner.

Methods that change it must be called inside a mailbox transaction. If that fails the runner exits, so the
copy in memory is never used while it differs from the disk.
"""

import sqlite3

from agent_runner.protocol.codec import decode_any, encode
from agent_runner.protocol.model import Entry, Said

# Past either limit the oldest turns are forgotten, down to half of it. Cutting rarely and deeply leaves the
# prompt's prefix unchanged for many turns, which providers' caches reward.
MAX_CHARACTERS = 400_000
MAX_ENTRIES = 1000


class Transcript:
    def __init__(self, database: sqlite3.Connection) -> None:
        self._database = database
        rows = database.execute("SELECT position, entry FROM transcript ORDER BY position").fetchall()
        self.entries: list[Entry] = [decode_any(Entry, entry) for _, entry in rows]
        self.revision = 0  # changes whenever an entry is removed
        self._positions: list[int] = [position for position, _ in rows]
        self._sizes = [len(entry) for _, entry in rows]
        self._characters = sum(self._sizes)

    @property
    def turn_start(self) -> int:
        """The index of the unfinished turn's first entry, or the length if every turn is finished."""
        index = len(self.entries)
        while index and not _ends_turn(self.entries[index - 1]):
            index -= 1
        return index

    def append(self, entry: Entry) -> None:
        text = encode(entry)
        position = self._positions[-1] + 1 if self._positions else 1
        self._database.execute("INSERT INTO transcript (position, entry) VALUES (?, ?)", (position, text))
        self.entries.append(entry)
        self._positions.append(position)
        self._sizes.append(len(text))
        self._characters += len(text)

    def forget(self, start: int, end: int) -> None:
        """Remove `entries[start:end]`."""
        if start >= end:
            return
        span = (self._positions[start], self._positions[end - 1])
        self._database.execute("DELETE FROM transcript WHERE position BETWEEN ? AND ?", span)
        self._characters -= sum(self._sizes[start:end])
        del self.entries[start:end], self._positions[start:end], self._sizes[start:end]
        self.revision += 1

    def halfway(self, start: int) -> int:
        """The first turn boundary past half of the finished turns from `start` on, by size."""
        end = self.turn_start
        to_drop = sum(self._sizes[start:end]) / 2
        for index in range(start, end):
            to_drop -= self._sizes[index]
            if to_drop <= 0 and _ends_turn(self.entries[index]):
                return index + 1
        return end

    def trim(self) -> None:
        """Forget old turns if there are too many. Call it in mid-turn, so that the latest one is kept."""
        if self._characters > MAX_CHARACTERS or len(self.entries) > MAX_ENTRIES:
            self.forget(0, self.halfway(0))


def _ends_turn(entry: Entry) -> bool:
    return isinstance(entry, Said) and not entry.calls
