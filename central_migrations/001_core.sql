-- Records carry ISO 8601 timestamps in UTC. Columns named `due` hold seconds since the epoch.

CREATE TABLE agent_groups (
    id             TEXT PRIMARY KEY,
    name           TEXT NOT NULL,
    folder         TEXT NOT NULL UNIQUE COLLATE NOCASE,
    agent_provider TEXT,
    created_by     TEXT REFERENCES agent_groups ON DELETE SET NULL,  -- the agent that asked for it
    created_at     TEXT NOT NULL
) STRICT;

-- The last text of a group's file that was valid. It stays in force while the file is broken.
CREATE TABLE last_good_files (
    agent_group_id TEXT NOT NULL REFERENCES agent_groups ON DELETE CASCADE,
    name           TEXT NOT NULL,
    text           TEXT NOT NULL,
    PRIMARY KEY (agent_group_id, name)
) STRICT;

-- A chat.
CREATE TABLE messaging_groups (
    id                    TEXT PRIMARY KEY CHECK (id = channel_type || ':' || platform_id),
    channel_type          TEXT NOT NULL,
    platform_id           TEXT NOT NULL,
    name                  TEXT,
    is_group              INTEGER NOT NULL DEFAULT 0,
    unknown_sender_policy TEXT NOT NULL DEFAULT 'request_approval'
                          CHECK (unknown_sender_policy IN ('strict', 'request_approval', 'public')),
    denied_at             TEXT,  -- since when all that is said here is turned away
    created_at            TEXT NOT NULL
) STRICT;

-- A wiring.
CREATE TABLE messaging_group_agents (
    id                 TEXT PRIMARY KEY,
    messaging_group_id TEXT NOT NULL REFERENCES messaging_groups ON DELETE CASCADE,
    agent_group_id     TEXT NOT NULL REFERENCES agent_groups ON DELETE CASCADE,
    session_mode       TEXT NOT NULL DEFAULT 'shared'
                       CHECK (session_mode IN ('shared', 'per-thread', 'agent-shared')),
    priority           INTEGER NOT NULL DEFAULT 0,
    engage_mode        TEXT NOT NULL DEFAULT 'always'
                       CHECK (engage_mode IN ('always', 'pattern', 'mention', 'mention-sticky')),
    engage_pattern     TEXT CHECK ((engage_pattern IS NOT NULL) = (engage_mode = 'pattern')),
    sender_scope       TEXT NOT NULL DEFAULT 'all' CHECK (sender_scope IN ('all', 'known')),
    ignored_message_policy TEXT NOT NULL DEFAULT 'drop' CHECK (ignored_message_policy IN ('drop', 'accumulate')),
    created_at         TEXT NOT NULL,
    UNIQUE (messaging_group_id, agent_group_id)
) STRICT;

CREATE TABLE sessions (
    id                 TEXT PRIMARY KEY,
    agent_group_id     TEXT NOT NULL REFERENCES agent_groups ON DELETE CASCADE,
    messaging_group_id TEXT REFERENCES messaging_groups,
    thread_id          TEXT,
    task_id            TEXT,  -- for a task that runs apart from its chat's conversation
    agent_provider     TEXT,
    status             TEXT NOT NULL DEFAULT 'active' CHECK (status IN ('active', 'archived')),
    container_status   TEXT NOT NULL DEFAULT 'stopped'
                       CHECK (container_status IN ('stopped', 'running', 'failing', 'waiting')),
    collected_seq      INTEGER NOT NULL DEFAULT 0,  -- the collector's cursor in messages_out
    collected_step     INTEGER NOT NULL DEFAULT 0,  -- and in steps
    event_horizon      INTEGER NOT NULL DEFAULT 0,  -- the last event that is no longer kept
    parent_upto        INTEGER,                     -- the last n of its chat that a thread's session is shown
    failures           INTEGER NOT NULL DEFAULT 0,  -- sandboxes in a row that ended badly
    last_error         TEXT,
    retry_due          REAL,
    last_active        TEXT NOT NULL,
    created_at         TEXT NOT NULL
) STRICT;
CREATE UNIQUE INDEX sessions_one_active
    ON sessions (agent_group_id, coalesce(messaging_group_id, ''), coalesce(thread_id, ''), coalesce(task_id, ''))
    WHERE status = 'active';
CREATE INDEX sessions_by_chat ON sessions (messaging_group_id);
CREATE INDEX sessions_running ON sessions (id) WHERE container_status = 'running';

-- Chat history: what was said, in the order in which the chat saw it.
CREATE TABLE chat_messages (
    n                   INTEGER PRIMARY KEY AUTOINCREMENT,
    messaging_group_id  TEXT NOT NULL REFERENCES messaging_groups ON DELETE CASCADE,
    thread_id           TEXT,
    direction           TEXT NOT NULL CHECK (direction IN ('in', 'out')),
    kind                TEXT NOT NULL,
    platform_message_id TEXT NOT NULL,
    sender_id           TEXT NOT NULL,
    sender_name         TEXT NOT NULL,
    refers_to           INTEGER,  -- the n that it answers, edits or reacts to
    timestamp           TEXT NOT NULL,
    attachments         TEXT NOT NULL,
    buttons             TEXT NOT NULL,
    text                TEXT NOT NULL
) STRICT;
CREATE INDEX chat_messages_by_chat ON chat_messages (messaging_group_id, n);
CREATE INDEX chat_messages_by_id ON chat_messages (platform_message_id);

-- Every message that was accepted, and what the router did with it. The key drops repeats.
CREATE TABLE intake (
    messaging_group_id  TEXT NOT NULL REFERENCES messaging_groups ON DELETE CASCADE,
    platform_message_id TEXT NOT NULL,
    account             TEXT NOT NULL,
    n                   INTEGER NOT NULL,
    outcome             TEXT NOT NULL,
    PRIMARY KEY (messaging_group_id, platform_message_id, account)
) STRICT, WITHOUT ROWID;

CREATE TRIGGER intake_goes_with_its_message AFTER DELETE ON chat_messages BEGIN
    DELETE FROM intake
    WHERE messaging_group_id = old.messaging_group_id AND platform_message_id = old.platform_message_id AND n = old.n;
END;

-- A message on its way to one session. `messages_in` is a copy of these rows, so it can be made again.
CREATE TABLE dispatches (
    position           INTEGER PRIMARY KEY AUTOINCREMENT,
    session_id         TEXT NOT NULL REFERENCES sessions ON DELETE CASCADE,
    id                 TEXT NOT NULL,  -- its id in messages_in
    kind               TEXT NOT NULL,
    "trigger"          INTEGER NOT NULL,
    n                  INTEGER,        -- its place in chat history, unless the host wrote it
    messaging_group_id TEXT,
    thread_id          TEXT,
    user_id            TEXT,           -- the person for whom the agent acts in answering it
    chain              TEXT,           -- the dispatch that set agents talking, if it is not this one
    series_id          TEXT,           -- the task of which it is a run
    started_at         REAL,           -- of a run
    error              TEXT,           -- of a run
    status             TEXT NOT NULL DEFAULT 'open'
                       CHECK (status IN ('open', 'completed', 'failed', 'withdrawn')),
    tries              INTEGER NOT NULL DEFAULT 0,
    replied            INTEGER NOT NULL DEFAULT 0,  -- whether its chat has heard from the agent since
    timestamp          TEXT NOT NULL,
    attachments        TEXT NOT NULL,
    content            TEXT CHECK ((content IS NULL) = (status != 'open')),
    UNIQUE (session_id, id)
) STRICT;
CREATE INDEX dispatches_open ON dispatches (session_id, position) WHERE status = 'open';
CREATE INDEX dispatches_in_chain ON dispatches (chain) WHERE status = 'open' AND chain IS NOT NULL;
CREATE INDEX dispatches_by_message ON dispatches (n);
CREATE INDEX dispatches_by_route ON dispatches (session_id, messaging_group_id, thread_id);

-- What waits to be sent. A row stays afterwards, without its text, so that its key is never sent twice.
CREATE TABLE outbox (
    id                 INTEGER PRIMARY KEY AUTOINCREMENT,
    key                TEXT NOT NULL UNIQUE,
    messaging_group_id TEXT NOT NULL REFERENCES messaging_groups ON DELETE CASCADE,
    thread_id          TEXT,
    kind               TEXT NOT NULL,
    session_id         TEXT,
    message_out_id     TEXT,
    sender_id          TEXT NOT NULL,
    sender_name        TEXT NOT NULL,
    refers_to          INTEGER,
    refers_to_key      TEXT,     -- in place of refers_to, for a message that may not be delivered yet
    status             TEXT NOT NULL DEFAULT 'pending'
                       CHECK (status IN ('delayed', 'pending', 'delivered', 'failed', 'discarded')),
    attempts           INTEGER NOT NULL DEFAULT 0,
    due                REAL NOT NULL DEFAULT 0,
    error              TEXT,
    n                  INTEGER,  -- its place in chat history, once delivered
    created_at         TEXT NOT NULL,
    attachments        TEXT NOT NULL,
    buttons            TEXT NOT NULL,
    text               TEXT NOT NULL
) STRICT;
CREATE INDEX outbox_pending ON outbox (messaging_group_id, id) WHERE status = 'pending';
CREATE INDEX outbox_delayed ON outbox (due) WHERE status = 'delayed';
CREATE INDEX outbox_failed ON outbox (id) WHERE status = 'failed';

-- The host's answer to each row of messages_out. `delivered` in inbound.db is a copy of these rows.
CREATE TABLE receipts (
    id                  INTEGER PRIMARY KEY AUTOINCREMENT,
    session_id          TEXT NOT NULL REFERENCES sessions ON DELETE CASCADE,
    message_out_id      TEXT NOT NULL,
    platform_message_id TEXT,
    status              TEXT NOT NULL CHECK (status IN ('delivered', 'failed')),
    detail              TEXT NOT NULL,
    created_at          TEXT NOT NULL,
    UNIQUE (session_id, message_out_id)
) STRICT;
CREATE INDEX receipts_by_session ON receipts (session_id, id);
