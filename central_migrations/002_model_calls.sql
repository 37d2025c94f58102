-- One row for each attempt that reached a model. It refers to no other table: spending outlives sessions.
CREATE TABLE model_calls (
    id                 INTEGER PRIMARY KEY,
    session_id         TEXT,              -- NULL for a probe by `berth setup` or `berth doctor`
    agent_group_id     TEXT,
    user_id            TEXT,              -- the person for whom the agent was working
    task_id            TEXT,
    dispatch_id        TEXT,
    model              TEXT NOT NULL,
    input_tokens       INTEGER NOT NULL,  -- cache reads and writes included
    output_tokens      INTEGER NOT NULL,
    cache_read_tokens  INTEGER NOT NULL,
    cache_write_tokens INTEGER NOT NULL,
    price              REAL,              -- US dollars; NULL if unknown
    seconds            REAL NOT NULL,
    outcome            TEXT NOT NULL CHECK (outcome IN ('completed', 'failed', 'cancelled')),
    created_at         TEXT NOT NULL,
    day                TEXT NOT NULL      -- in the host's zone
) STRICT;
CREATE INDEX model_calls_by_session ON model_calls (session_id);
CREATE INDEX model_calls_by_day ON model_calls (day);
CREATE INDEX model_calls_by_run ON model_calls (task_id, dispatch_id) WHERE task_id IS NOT NULL;
