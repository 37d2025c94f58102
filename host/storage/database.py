"""A SQLite connection that the host writes, with transactions that wake others once they commit."""

import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import apsw

T = TypeVar("T")
Value = str | int | float | bytes | None

BUSY_MILLISECONDS = 2000


class Database:
    """Used from one thread. Nothing awaits inside a transaction, so on the event loop each runs alone."""

    def __init__(self, path: Path) -> None:
        flags = apsw.SQLITE_OPEN_READWRITE | apsw.SQLITE_OPEN_CREATE | apsw.SQLITE_OPEN_NOFOLLOW
        self.path = path
        self.connection = apsw.Connection(str(path), flags=flags, statementcachesize=256)
        self.connection.set_busy_timeout(BUSY_MILLISECONDS)
        self._after_commit: list[Callable[[], None]] = []

    def close(self) -> None:
        self.connection.close()

    @property
    def version(self) -> int:
        return int(self.value("PRAGMA user_version"))

    def run(self, sql: str, *values: Value) -> int:
        """Run a statement or a script, and return how many rows the last statement changed."""
        self.connection.execute(sql, values).fetchall()
        return self.connection.changes()

    def all(self, build: Callable[..., T], sql: str, *values: Value) -> list[T]:
        """Return `build(*row)` for every row."""
        return [build(*row) for row in self.connection.execute(sql, values).fetchall()]

    def one(self, build: Callable[..., T], sql: str, *values: Value) -> T | None:
        rows = self.all(build, sql, *values)
        return rows[0] if rows else None

    def value(self, sql: str, *values: Value) -> Any:
        """Return the first column of the first row, or None."""
        rows = self.connection.execute(sql, values).fetchall()
        return rows[0][0] if rows else None

    @contextlib.contextmanager
    def transaction(self) -> Iterator[None]:
        """Commit all of the block or none of it. Inside another transaction it is a savepoint."""
        nested = self.connection.in_transaction
        earlier_callbacks = len(self._after_commit)
        self.connection.execute("SAVEPOINT part" if nested else "BEGIN IMMEDIATE")
        try:
            yield
            if nested:
                self.connection.execute("RELEASE part")
                return
            self.commit()
        except BaseException:
            del self._after_commit[earlier_callbacks:]
            if self.connection.in_transaction:  # after an I/O error SQLite has rolled back by itself
                self.connection.execute("ROLLBACK TO part; RELEASE part" if nested else "ROLLBACK")
            raise
        callbacks, self._after_commit = self._after_commit, []
        for callback in callbacks:
            callback()

    def commit(self) -> None:
        self.connection.execute("COMMIT")

    def after_commit(self, callback: Callable[[], None]) -> None:
        """Call `callback` once the current transaction is on disk, and never if it is rolled back."""
        if self.connection.in_transaction:
            self._after_commit.append(callback)
        else:
            callback()
