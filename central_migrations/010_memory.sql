-- A memory space. Its records are in a file of its own; this says whose it is.
CREATE TABLE memory_spaces (
    id             TEXT PRIMARY KEY,  -- its agent's id, or a name that begins with @
    agent_group_id TEXT UNIQUE REFERENCES agent_groups ON DELETE CASCADE,
    folder         TEXT NOT NULL UNIQUE DEFAULT (lower(hex(randomblob(8)))),
    identity       TEXT NOT NULL DEFAULT (lower(hex(randomblob(16)))),  -- the same on every host that has it
    keep_days      REAL,
    digest         TEXT NOT NULL DEFAULT ''  -- a copy, so that making a prompt opens no space
) STRICT;

INSERT INTO memory_spaces (id, agent_group_id) SELECT id, id FROM agent_groups;
CREATE TRIGGER every_agent_has_memory AFTER INSERT ON agent_groups BEGIN
    INSERT INTO memory_spaces (id, agent_group_id) VALUES (new.id, new.id);
END;

-- Folders that are still to be removed. One that is merely unknown is never removed.
CREATE TABLE memory_discards (folder TEXT PRIMARY KEY) STRICT;
CREATE TRIGGER deleted_memory_is_discarded AFTER DELETE ON memory_spaces BEGIN
    INSERT INTO memory_discards VALUES (old.folder);
END;

CREATE TABLE memory_shares (
    agent_group_id TEXT NOT NULL REFERENCES agent_groups ON DELETE CASCADE,
    space_id       TEXT NOT NULL REFERENCES memory_spaces ON DELETE CASCADE,
    writable       INTEGER NOT NULL,
    PRIMARY KEY (agent_group_id, space_id)
) STRICT;

-- Work that a transaction here has promised, and that is still to be done in a space.
CREATE TABLE memory_jobs (
    id             INTEGER PRIMARY KEY AUTOINCREMENT,
    agent_group_id TEXT NOT NULL REFERENCES agent_groups ON DELETE CASCADE,
    action         TEXT NOT NULL,
    payload        TEXT NOT NULL
) STRICT;
CREATE INDEX memory_jobs_by_agent ON memory_jobs (agent_group_id, id);

CREATE TABLE memory_watches (
    id                 TEXT PRIMARY KEY,
    space_id           TEXT NOT NULL REFERENCES memory_spaces ON DELETE CASCADE,
    agent_group_id     TEXT NOT NULL REFERENCES agent_groups ON DELETE CASCADE,
    messaging_group_id TEXT NOT NULL REFERENCES messaging_groups ON DELETE CASCADE,
    prompt             TEXT NOT NULL,
    condition          TEXT NOT NULL,
    created_by         TEXT NOT NULL,
    position           INTEGER NOT NULL,  -- its cursor in the space's log
    hour_began         REAL NOT NULL DEFAULT 0,
    wakes              INTEGER NOT NULL DEFAULT 0  -- in that hour
) STRICT;
CREATE INDEX memory_watches_by_space ON memory_watches (space_id);

-- Another host with a replica. This host calls one that has a url, and is called by one that has a hash.
CREATE TABLE memory_peers (
    space_id   TEXT NOT NULL REFERENCES memory_spaces ON DELETE CASCADE,
    id         TEXT NOT NULL,
    status     TEXT NOT NULL CHECK (status IN ('invited', 'pending', 'active')),
    url        TEXT,
    hash       TEXT UNIQUE CHECK ((hash IS NULL) != (url IS NULL)),  -- of its code, and then of its secret
    expires_at TEXT,
    synced_at  TEXT,
    PRIMARY KEY (space_id, id)
) STRICT;
