"""Opening central.db and bringing it up to date."""

import contextlib
from pathlib import Path

import apsw

from agent_runner.protocol.mailbox import NewerFormat
from host.errors import BerthError
from host.logs import Log
from host.shipped import shipped
from host.storage.database import Database
from host.storage.durable import replacing

log = Log(__name__)


def central_migrations() -> list[Path]:
    return sorted(shipped("central_migrations").glob("[0-9][0-9][0-9]_*.sql"))


def open_central(path: Path, backups: Path, migrations: list[Path] | None = None) -> Database:
    """Open the database and apply the migrations that it lacks. Its `user_version` counts those it has."""
    migrations = central_migrations() if migrations is None else migrations
    with contextlib.ExitStack() as on_failure:
        try:
            database = Database(path)
            on_failure.callback(database.close)
            if database.version > len(migrations):
                raise NewerFormat(str(path), database.version, len(migrations))
            database.run("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA temp_store = MEMORY")
            _migrate(database, migrations, backups)
            database.run("PRAGMA foreign_keys = ON")
        except NewerFormat as error:
            raise BerthError(str(error)) from None
        except (apsw.Error, OSError) as error:
            raise BerthError(
                f"Cannot open {path}: {error}. Check that the disk has room and that the file is yours. "
                f"If it is damaged, copies from before upgrades are in {backups}."
            ) from None
        on_failure.pop_all()
    return database


def _migrate(database: Database, migrations: list[Path], backups: Path) -> None:
    version = database.version
    if 0 < version < len(migrations):
        _back_up(database, backups / f"central-v{version}.db")
    # Foreign keys are off here and checked at the end, as rebuilding a table requires.
    for number, script in enumerate(migrations[version:], start=version + 1):
        with database.transaction():
            database.run(script.read_text(encoding="utf-8"))
            if table := database.value("PRAGMA foreign_key_check"):
                raise apsw.ConstraintError(f"{script.name} would break a reference in {table}")
            database.run(f"PRAGMA user_version = {number}")
        log.info("central.migrated", migration=script.name)


def _back_up(database: Database, path: Path) -> None:
    path.parent.mkdir(exist_ok=True)
    with replacing(path) as draft:
        database.run("VACUUM INTO ?", str(draft))
