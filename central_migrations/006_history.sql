-- Where /clear was last said. '' is the chat itself, outside any thread.
CREATE TABLE thread_metadata (
    messaging_group_id TEXT NOT NULL REFERENCES messaging_groups ON DELETE CASCADE,
    thread_id          TEXT NOT NULL,
    agent_group_id     TEXT NOT NULL REFERENCES agent_groups ON DELETE CASCADE,
    last_reset_n       INTEGER NOT NULL,
    last_reset_at      REAL NOT NULL,
    PRIMARY KEY (messaging_group_id, thread_id, agent_group_id)
) STRICT, WITHOUT ROWID;

-- A stretch of what one agent has heard and said outside threads. It never changes, so providers can cache it.
CREATE TABLE block_boundaries (
    messaging_group_id TEXT NOT NULL REFERENCES messaging_groups ON DELETE CASCADE,
    agent_group_id     TEXT NOT NULL REFERENCES agent_groups ON DELETE CASCADE,
    last_n             INTEGER NOT NULL,
    first_n            INTEGER NOT NULL,
    token_count        INTEGER NOT NULL,
    position           INTEGER NOT NULL,  -- counts this agent's blocks in this chat
    PRIMARY KEY (messaging_group_id, agent_group_id, last_n)
) STRICT, WITHOUT ROWID;
CREATE INDEX chat_messages_outside_threads ON chat_messages (messaging_group_id, n) WHERE thread_id IS NULL;

CREATE VIRTUAL TABLE chat_search USING fts5 (
    text, content = chat_messages, content_rowid = n, columnsize = 0, tokenize = 'unicode61 remove_diacritics 2'
);
INSERT INTO chat_search (chat_search, rank) VALUES ('secure-delete', 1);
CREATE TRIGGER chat_search_add AFTER INSERT ON chat_messages BEGIN
    INSERT INTO chat_search (rowid, text) VALUES (new.n, new.text);
END;
CREATE TRIGGER chat_search_remove AFTER DELETE ON chat_messages BEGIN
    INSERT INTO chat_search (chat_search, rowid, text) VALUES ('delete', old.n, old.text);
END;
CREATE TRIGGER chat_search_change AFTER UPDATE OF text ON chat_messages WHEN old.text != new.text BEGIN
    INSERT INTO chat_search (chat_search, rowid, text) VALUES ('delete', old.n, old.text);
    INSERT INTO chat_search (rowid, text) VALUES (new.n, new.text);
END;

-- Each session's activity, as session updates of the Agent Client Protocol.
CREATE TABLE acp_events (
    session_id  TEXT NOT NULL REFERENCES sessions ON DELETE CASCADE,
    seq         INTEGER NOT NULL,  -- from 1, with no gaps
    ts          TEXT NOT NULL,
    update_json TEXT NOT NULL,
    PRIMARY KEY (session_id, seq)
) STRICT;
CREATE TRIGGER acp_events_are_never_changed BEFORE UPDATE ON acp_events BEGIN
    SELECT RAISE(ABORT, 'the event log is append-only');
END;

-- These two can be made again from acp_events.
CREATE TABLE session_messages (
    session_id TEXT NOT NULL,
    seq        INTEGER NOT NULL,
    role       TEXT NOT NULL,
    preview    TEXT NOT NULL,
    ts         TEXT NOT NULL,
    PRIMARY KEY (session_id, seq),
    FOREIGN KEY (session_id, seq) REFERENCES acp_events ON DELETE CASCADE
) STRICT, WITHOUT ROWID;

CREATE TABLE tool_calls (
    session_id TEXT NOT NULL,
    seq        INTEGER NOT NULL,
    call_id    TEXT NOT NULL,
    name       TEXT NOT NULL,
    status     TEXT NOT NULL,
    input      TEXT NOT NULL,  -- the start of each
    output     TEXT,
    ts         TEXT NOT NULL,
    PRIMARY KEY (session_id, seq),
    UNIQUE (session_id, call_id),
    FOREIGN KEY (session_id, seq) REFERENCES acp_events ON DELETE CASCADE
) STRICT, WITHOUT ROWID;

-- What counts against budgets: as the provider reported it, or as estimated where it did not.
CREATE TABLE spending (
    day            TEXT NOT NULL,  -- in the host's zone
    agent_group_id TEXT NOT NULL,  -- with the agents that it created; '' for all together
    tokens         INTEGER NOT NULL,
    usd            REAL NOT NULL,
    PRIMARY KEY (day, agent_group_id)
) STRICT, WITHOUT ROWID;

CREATE TABLE budget_raises (
    budget TEXT PRIMARY KEY,  -- whose it is, which it is, and the day or month
    extra  REAL NOT NULL
) STRICT, WITHOUT ROWID;
