"""The two mailboxes: file names, schemas and the rule for seqs.

A mailbox's format version is its `user_version`: the number of migrations applied to it. Its one writer
migrates it, in one transaction. To change a schema, append a script; never edit a released one.
"""

from typing import Literal

INBOUND_DB = "inbound.db"
INBOX = "inbox"
OUTBOUND_DB = "outbound.db"
OUTBOX = "outbox"
HEARTBEAT = ".heartbeat"
CLAUDE_CODE = "claude-code"  # beside the outbox: that program's own record of the conversation

# A mailbox keeps about 500 of its latest messages, which an agent may still edit or react to.
KEPT_SEQS = 1000
PRUNE_SEQS = 200

# WAL needs shared memory, which does not cross VM and network mounts. With a rollback journal a commit is
# the journal's removal, and only EXTRA syncs that.
WRITER_PRAGMAS = "PRAGMA journal_mode = DELETE; PRAGMA synchronous = EXTRA;"

INBOUND_MIGRATIONS = (
    """
    CREATE TABLE messages_in (
        id            TEXT NOT NULL UNIQUE,
        seq           INTEGER PRIMARY KEY CHECK (seq > 0 AND seq % 2 = 0),
        kind          TEXT NOT NULL,
        timestamp     TEXT NOT NULL,
        status        TEXT NOT NULL DEFAULT 'pending'
                      CHECK (status IN ('pending', 'completed', 'failed', 'paused')),
        process_after TEXT,
        recurrence    TEXT,
        series_id     TEXT,
        tries         INTEGER NOT NULL DEFAULT 0,
        "trigger"     INTEGER NOT NULL DEFAULT 1,
        platform_id   TEXT,
        channel_type  TEXT,
        thread_id     TEXT,
        content       TEXT NOT NULL
    );
    CREATE INDEX messages_in_pending ON messages_in (seq) WHERE status = 'pending';

    CREATE TABLE delivered (
        receipt             INTEGER PRIMARY KEY,
        message_out_id      TEXT NOT NULL UNIQUE,
        platform_message_id TEXT,
        status              TEXT NOT NULL CHECK (status IN ('delivered', 'failed')),
        detail              TEXT NOT NULL,
        delivered_at        TEXT NOT NULL
    );

    CREATE TABLE destinations (
        name           TEXT PRIMARY KEY,
        display_name   TEXT,
        type           TEXT NOT NULL CHECK (type IN ('channel', 'agent')),
        channel_type   TEXT,
        platform_id    TEXT,
        agent_group_id TEXT
    );

    CREATE TABLE session_routing (
        id           INTEGER PRIMARY KEY CHECK (id = 1),
        channel_type TEXT,
        platform_id  TEXT,
        thread_id    TEXT
    );
    """,
)

OUTBOUND_MIGRATIONS = (
    """
    CREATE TABLE messages_out (
        id            TEXT NOT NULL UNIQUE,
        seq           INTEGER PRIMARY KEY CHECK (seq > 0 AND seq % 2 = 1),
        in_reply_to   TEXT,
        timestamp     TEXT NOT NULL,
        deliver_after TEXT,
        recurrence    TEXT,
        kind          TEXT NOT NULL,
        platform_id   TEXT,
        channel_type  TEXT,
        thread_id     TEXT,
        content       TEXT NOT NULL
    );

    CREATE TABLE processing_ack (
        message_id     TEXT PRIMARY KEY,
        status         TEXT NOT NULL CHECK (status IN ('processing', 'completed', 'failed')),
        status_changed TEXT NOT NULL
    ) WITHOUT ROWID;
    CREATE INDEX processing_ack_claims ON processing_ack (message_id) WHERE status = 'processing';

    CREATE TABLE session_state (
        key        TEXT PRIMARY KEY,
        value      TEXT NOT NULL,
        updated_at TEXT NOT NULL
    ) WITHOUT ROWID;

    /* Tool calls and their results, for the event log. `after_seq` places each among the messages. */
    CREATE TABLE steps (
        id        INTEGER PRIMARY KEY,
        after_seq INTEGER NOT NULL,
        entry     TEXT NOT NULL
    );

    CREATE TABLE transcript (
        position INTEGER PRIMARY KEY,
        entry    TEXT NOT NULL
    );
    """,
)


class NewerFormat(Exception):
    """A database was written by a later release of Berth."""

    def __init__(self, name: str, found: int, known: int) -> None:
        super().__init__(
            f"{name} has format version {found}, and this release of Berth knows only up to {known}. "
            "It was left untouched. Upgrade Berth to open it."
        )


def migration_script(name: str, migrations: tuple[str, ...], version: int) -> str:
    """The SQL that brings a mailbox from `version` up to date in one transaction; empty if it is current."""
    if version > len(migrations):
        raise NewerFormat(name, version, len(migrations))
    if version == len(migrations):
        return ""
    steps = "".join(migrations[max(version, 0) :])
    return f"BEGIN IMMEDIATE; {steps} PRAGMA user_version = {len(migrations)}; COMMIT;"


def next_seq(side: Literal["in", "out"], highest: int) -> int:
    """The first seq above `highest` that is even for `messages_in`, or odd for `messages_out`."""
    parity = 0 if side == "in" else 1
    return highest + (1 if (highest + 1) % 2 == parity else 2)


def horizon(before: int, after: int) -> int | None:
    """The seq below which finished rows may go, if it is time for that now that the highest has moved to `after`."""
    return after - KEPT_SEQS if before // PRUNE_SEQS != after // PRUNE_SEQS and after > KEPT_SEQS else None
