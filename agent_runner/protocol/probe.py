"""The moves from which the proof of a shared folder is made. The host and a node each have a Hand."""

import fcntl
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

Verb = Literal["create", "delete", "find", "lock", "unlock", "read", "write"]
YES, NO = "yes", "no"


@dataclass(frozen=True)
class Move:
    verb: Verb
    name: str
    text: str = ""


class Hand:
    """It treats files as SQLite does: they stay open, and are read and written under byte-range locks."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._files: dict[str, int] = {}

    def close(self) -> None:
        while self._files:
            os.close(self._files.popitem()[1])

    def make(self, move: Move) -> str:
        try:
            return self._make(move)
        except OSError as error:
            return f"{NO}: {error.strerror}"

    def _make(self, move: Move) -> str:
        path = self._folder / move.name
        match move.verb:
            case "create":
                path.touch()
                path.chmod(0o666)
            case "delete":
                path.unlink()
            case "find":
                return YES if path.exists() else NO
            case "lock":
                try:
                    fcntl.lockf(self._open(move.name), fcntl.LOCK_EX | fcntl.LOCK_NB, 1)
                except (BlockingIOError, PermissionError):
                    return NO
            case "unlock":
                fcntl.lockf(self._open(move.name), fcntl.LOCK_UN)
            case "read":
                return os.pread(self._open(move.name), 100, 0).decode(errors="replace")
            case "write":
                os.pwrite(self._open(move.name), move.text.encode(), 0)
                os.fsync(self._open(move.name))
        return YES

    def _open(self, name: str) -> int:
        if name not in self._files:
            self._files[name] = os.open(self._folder / name, os.O_RDWR | os.O_NOFOLLOW)
        return self._files[name]
