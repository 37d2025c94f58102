-- An admin's answer that holds for one session: about a tool, a host (`egress`) or a service (`credential`).
CREATE TABLE permission_grants (
    session_id TEXT NOT NULL REFERENCES sessions ON DELETE CASCADE,
    tool_name  TEXT NOT NULL,
    pattern    TEXT NOT NULL,
    action     TEXT NOT NULL CHECK (action IN ('allow', 'deny')),
    due        REAL,
    PRIMARY KEY (session_id, tool_name, pattern)
) STRICT, WITHOUT ROWID;

CREATE TABLE credentials (
    agent_group_id TEXT NOT NULL REFERENCES agent_groups ON DELETE CASCADE,
    name           TEXT NOT NULL,
    base_url       TEXT NOT NULL,
    secret         TEXT NOT NULL,  -- its name
    header         TEXT NOT NULL,
    template       TEXT NOT NULL,
    ask            INTEGER NOT NULL,
    PRIMARY KEY (agent_group_id, name)
) STRICT, WITHOUT ROWID;

CREATE TABLE todos (
    session_id TEXT NOT NULL REFERENCES sessions ON DELETE CASCADE,
    sequence   INTEGER NOT NULL,
    subject    TEXT NOT NULL,
    status     TEXT NOT NULL CHECK (status IN ('pending', 'in_progress', 'completed')),
    PRIMARY KEY (session_id, sequence)
) STRICT, WITHOUT ROWID;
