"""An agent's AGENTS.md and container.json, as they stand at this moment."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Generic, TypeVar

from pydantic import Field

from host.agents.groups import AgentGroup
from host.gateway.settings import ModelName
from host.problems import Problems
from host.sandboxes.sandbox import Limits
from host.storage.database import Database
from host.storage.edited import BrokenFile, EditedFile, Section, parse_json

T = TypeVar("T")

INSTRUCTIONS_FILE = "AGENTS.md"
SETTINGS_FILE = "container.json"


class AgentSettings(Section):
    """container.json."""

    model: ModelName | None = None
    fallback_model: ModelName | None = None
    max_steps: int = Field(default=50, ge=1, le=1000)
    memory_mb: int = Field(default=1024, ge=64, le=1024 * 1024)
    cpus: float = Field(default=1, ge=0.05, le=1024)
    pids: int = Field(default=256, ge=16, le=65536)

    @property
    def limits(self) -> Limits:
        return Limits(self.memory_mb, self.cpus, self.pids)


@dataclass(frozen=True)
class Profile:
    instructions: str
    settings: AgentSettings


def parse_settings(path: Path, text: str) -> AgentSettings:
    return parse_json(path, text, AgentSettings)


class Profiles:
    def __init__(self, database: Database, problems: Problems) -> None:
        self._database = database
        self._problems = problems
        self._files: dict[AgentGroup, tuple[GroupFile[str], GroupFile[AgentSettings]]] = {}

    def current(self, group: AgentGroup) -> Profile:
        if group not in self._files:
            self._files[group] = (
                GroupFile(group, INSTRUCTIONS_FILE, lambda _, text: text, self._database, self._problems),
                GroupFile(group, SETTINGS_FILE, parse_settings, self._database, self._problems),
            )
        instructions, settings = self._files[group]
        return Profile(instructions.current(), settings.current())

    def forget(self, group: AgentGroup) -> None:
        for file in self._files.pop(group, ()):
            self._problems.clear(file.subject)


class GroupFile(Generic[T]):
    """One file of a group. While it is broken its last good text holds, across restarts too."""

    def __init__(
        self,
        group: AgentGroup,
        name: str,
        parse: Callable[[Path, str], T],
        database: Database,
        problems: Problems,
    ) -> None:
        self.subject = f"file:{group.id}/{name}"
        self._key = (group.id, name)
        self._path = group.folder / name
        self._parse = parse
        self._database = database
        self._problems = problems
        self._file = EditedFile(self._path, self._accept)

    def current(self) -> T:
        try:
            value = self._file.read()
        except BrokenFile as error:
            self._problems.report(self.subject, f"{error} (The last good version stays in force.)")
            return self._parse(self._path, self._last_good() or "")
        self._problems.clear(self.subject)
        return value

    def _accept(self, text: str) -> T:
        value = self._parse(self._path, text)
        if text != self._last_good():
            with self._database.transaction():
                self._database.run(
                    "INSERT OR REPLACE INTO last_good_files VALUES (?, ?, ?)", *self._key, text
                )
        return value

    def _last_good(self) -> str | None:
        sql = "SELECT text FROM last_good_files WHERE agent_group_id = ? AND name = ?"
        return self._database.one(str, sql, *self._key)
