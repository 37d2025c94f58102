CREATE TABLE tasks (
    id                 TEXT PRIMARY KEY,
    agent_group_id     TEXT NOT NULL REFERENCES agent_groups ON DELETE CASCADE,
    messaging_group_id TEXT NOT NULL REFERENCES messaging_groups ON DELETE CASCADE,
    thread_id          TEXT,
    created_by         TEXT NOT NULL,
    prompt             TEXT NOT NULL,
    script             TEXT,
    context            TEXT NOT NULL CHECK (context IN ('conversation', 'fresh')),
    missed             TEXT NOT NULL CHECK (missed IN ('run', 'skip')),
    status             TEXT NOT NULL CHECK (status IN ('active', 'paused', 'completed', 'cancelled')),
    -- The next run. It is one column, so there cannot be two.
    due                REAL CHECK (due IS NULL OR status = 'active'),
    failures           INTEGER NOT NULL,  -- in a row
    note               TEXT,              -- why Berth paused it
    created_at         TEXT NOT NULL,
    timezone           TEXT NOT NULL,
    starts             REAL NOT NULL,
    cron               TEXT,
    every              REAL CHECK (every IS NULL OR cron IS NULL)
) STRICT;
CREATE INDEX tasks_due ON tasks (due) WHERE due IS NOT NULL;
CREATE INDEX tasks_live ON tasks (agent_group_id, messaging_group_id, created_by) WHERE status IN ('active', 'paused');

CREATE TABLE task_runs (
    task_id    TEXT NOT NULL REFERENCES tasks ON DELETE CASCADE,
    id         TEXT NOT NULL,  -- its id in messages_in
    session_id TEXT,
    due        REAL NOT NULL,
    started    REAL,
    ended      REAL,
    late       INTEGER NOT NULL,
    outcome    TEXT NOT NULL CHECK (outcome IN ('running', 'completed', 'gated', 'failed', 'stopped', 'skipped')),
    detail     TEXT,
    price      REAL,
    tokens     INTEGER NOT NULL DEFAULT 0,
    PRIMARY KEY (task_id, id)
) STRICT;
CREATE UNIQUE INDEX task_runs_never_overlap ON task_runs (task_id) WHERE outcome = 'running';
