CREATE TABLE users (
    id           TEXT PRIMARY KEY,  -- channel:handle
    kind         TEXT NOT NULL,     -- the channel
    display_name TEXT,
    created_at   TEXT NOT NULL
) STRICT;

CREATE TABLE user_roles (
    user_id        TEXT NOT NULL REFERENCES users ON DELETE CASCADE,
    role           TEXT NOT NULL CHECK (role IN ('owner', 'admin')),
    agent_group_id TEXT REFERENCES agent_groups ON DELETE CASCADE CHECK (role = 'admin' OR agent_group_id IS NULL),
    granted_by     TEXT NOT NULL,
    granted_at     TEXT NOT NULL
) STRICT;
CREATE UNIQUE INDEX user_roles_once ON user_roles (user_id, role, coalesce(agent_group_id, ''));

CREATE TABLE agent_group_members (
    user_id        TEXT NOT NULL REFERENCES users ON DELETE CASCADE,
    agent_group_id TEXT NOT NULL REFERENCES agent_groups ON DELETE CASCADE,
    added_by       TEXT NOT NULL,
    added_at       TEXT NOT NULL,
    PRIMARY KEY (user_id, agent_group_id)
) STRICT, WITHOUT ROWID;

-- Who may not talk to an agent even in a public chat, and is never asked about again.
CREATE TABLE blocks (
    user_id        TEXT NOT NULL REFERENCES users ON DELETE CASCADE,
    agent_group_id TEXT NOT NULL REFERENCES agent_groups ON DELETE CASCADE,
    added_by       TEXT NOT NULL,
    added_at       TEXT NOT NULL,
    PRIMARY KEY (user_id, agent_group_id)
) STRICT, WITHOUT ROWID;

CREATE TABLE user_dms (
    user_id            TEXT PRIMARY KEY REFERENCES users ON DELETE CASCADE,
    channel_type       TEXT NOT NULL,
    messaging_group_id TEXT NOT NULL REFERENCES messaging_groups ON DELETE CASCADE,
    resolved_at        TEXT NOT NULL
) STRICT;

CREATE TRIGGER cards_stay_out_of_groups AFTER UPDATE OF is_group ON messaging_groups
WHEN new.is_group AND new.channel_type != 'local' BEGIN
    DELETE FROM user_dms WHERE messaging_group_id = new.id;
END;

-- Who was turned away, and where. A stranger has no row in users.
CREATE TABLE unregistered_senders (
    messaging_group_id TEXT NOT NULL REFERENCES messaging_groups ON DELETE CASCADE,
    user_id            TEXT NOT NULL,
    sender_name        TEXT NOT NULL,
    reason             TEXT NOT NULL,
    message_count      INTEGER NOT NULL,
    first_seen         TEXT NOT NULL,
    last_seen          TEXT NOT NULL,
    PRIMARY KEY (messaging_group_id, user_id)
) STRICT;
CREATE INDEX unregistered_senders_by_time ON unregistered_senders (last_seen);

CREATE TABLE pairing_codes (
    code_hash      TEXT PRIMARY KEY,
    role           TEXT NOT NULL CHECK (role IN ('owner', 'admin', 'member')),
    agent_group_id TEXT REFERENCES agent_groups ON DELETE CASCADE,
    channel_type   TEXT,  -- the only channel on which it works
    created_by     TEXT NOT NULL,
    due            REAL NOT NULL,
    wrong_guesses  TEXT NOT NULL DEFAULT '[]',  -- the sender of each one, as JSON
    used_by        TEXT
) STRICT;

CREATE TABLE pending_approvals (
    approval_id        TEXT PRIMARY KEY,
    action             TEXT NOT NULL,
    subject            TEXT NOT NULL,  -- what it is about; only one is open for each
    title              TEXT NOT NULL,
    details            TEXT NOT NULL,
    payload            TEXT NOT NULL,
    options_json       TEXT NOT NULL,
    agent_group_id     TEXT,           -- whose admins may decide; with NULL, only global ones
    requested_by       TEXT NOT NULL,
    session_id         TEXT,           -- the session to tell, and the chat and thread that it was answering
    messaging_group_id TEXT,
    thread_id          TEXT,
    user_id            TEXT,
    status             TEXT NOT NULL DEFAULT 'pending' CHECK (status IN (
                           'pending', 'applying', 'approved', 'failed', 'denied', 'expired', 'cancelled')),
    choice             TEXT,
    decided_by         TEXT,
    reason             TEXT,
    outcome            TEXT,
    due                REAL NOT NULL,
    created_at         TEXT NOT NULL
) STRICT;
CREATE UNIQUE INDEX approvals_one_open ON pending_approvals (action, subject) WHERE status IN ('pending', 'applying');
CREATE INDEX approvals_due ON pending_approvals (due) WHERE status = 'pending';

CREATE TABLE approval_cards (
    approval_id        TEXT NOT NULL REFERENCES pending_approvals ON DELETE CASCADE,
    messaging_group_id TEXT NOT NULL REFERENCES messaging_groups ON DELETE CASCADE,
    PRIMARY KEY (approval_id, messaging_group_id)
) STRICT, WITHOUT ROWID;

-- A message that waits for an approval, with what it takes to route it again.
CREATE TABLE held_messages (
    n           INTEGER PRIMARY KEY REFERENCES chat_messages ON DELETE CASCADE,
    approval_id TEXT NOT NULL REFERENCES pending_approvals ON DELETE CASCADE,
    address     TEXT NOT NULL
) STRICT;
CREATE INDEX held_by_approval ON held_messages (approval_id);

-- What each wiring made of a message, and why.
CREATE TABLE routings (
    n              INTEGER NOT NULL REFERENCES chat_messages ON DELETE CASCADE,
    agent_group_id TEXT NOT NULL,
    verdict        TEXT NOT NULL,
    reason         TEXT NOT NULL,
    PRIMARY KEY (n, agent_group_id)
) STRICT, WITHOUT ROWID;

-- Where a sticky mention holds. '' is the chat itself.
CREATE TABLE sticky_threads (
    wiring_id TEXT NOT NULL REFERENCES messaging_group_agents ON DELETE CASCADE,
    thread_id TEXT NOT NULL,
    last_at   REAL NOT NULL,
    PRIMARY KEY (wiring_id, thread_id)
) STRICT, WITHOUT ROWID;

CREATE TABLE pending_questions (
    question_id        TEXT PRIMARY KEY,
    session_id         TEXT NOT NULL REFERENCES sessions ON DELETE CASCADE,
    message_out_id     TEXT NOT NULL,
    dispatch_id        TEXT NOT NULL,
    messaging_group_id TEXT NOT NULL,
    thread_id          TEXT,
    title              TEXT NOT NULL,
    options_json       TEXT NOT NULL,
    due                REAL,     -- NULL once it is closed
    answer_n           INTEGER,
    created_at         TEXT NOT NULL
) STRICT;
CREATE INDEX questions_open ON pending_questions (messaging_group_id, due) WHERE due IS NOT NULL;
CREATE INDEX questions_by_answer ON pending_questions (answer_n) WHERE answer_n IS NOT NULL;
CREATE INDEX questions_by_session ON pending_questions (session_id);

CREATE TABLE agent_destinations (
    agent_group_id TEXT NOT NULL REFERENCES agent_groups ON DELETE CASCADE,
    local_name     TEXT NOT NULL,
    target_type    TEXT NOT NULL CHECK (target_type IN ('channel', 'agent')),
    target_id      TEXT NOT NULL,
    created_at     TEXT NOT NULL,
    PRIMARY KEY (agent_group_id, local_name)
) STRICT, WITHOUT ROWID;
CREATE TRIGGER destinations_go_with_their_agent AFTER DELETE ON agent_groups BEGIN
    DELETE FROM agent_destinations WHERE target_type = 'agent' AND target_id = old.id;
END;
CREATE TRIGGER destinations_go_with_their_chat AFTER DELETE ON messaging_groups BEGIN
    DELETE FROM agent_destinations WHERE target_type = 'channel' AND target_id = old.id;
END;

-- One agent's message to another, with the place to which the asker will report.
CREATE TABLE delegations (
    n                  INTEGER PRIMARY KEY REFERENCES chat_messages ON DELETE CASCADE,
    asker_session_id   TEXT NOT NULL REFERENCES sessions ON DELETE CASCADE,
    asker_agent_id     TEXT NOT NULL,
    helper_agent_id    TEXT NOT NULL,
    messaging_group_id TEXT,
    thread_id          TEXT,
    user_id            TEXT,
    chain              TEXT NOT NULL,
    replies            INTEGER NOT NULL DEFAULT 0,
    asked_at           REAL NOT NULL
) STRICT;
CREATE INDEX delegations_by_chain ON delegations (chain);
CREATE INDEX delegations_by_asker ON delegations (asker_session_id, helper_agent_id);
CREATE INDEX delegations_by_time ON delegations (asker_agent_id, asked_at);

CREATE TABLE audit_log (
    id                 INTEGER PRIMARY KEY AUTOINCREMENT,
    event_id           TEXT NOT NULL UNIQUE,
    event_type         TEXT NOT NULL,
    actor_type         TEXT NOT NULL CHECK (actor_type IN ('user', 'agent', 'system')),
    actor_id           TEXT NOT NULL,
    outcome            TEXT NOT NULL CHECK (outcome IN ('success', 'failure', 'denied', 'timeout')),
    session_id         TEXT,
    tool_name          TEXT,
    tool_input_hash    TEXT NOT NULL,
    tool_input_preview TEXT NOT NULL,
    error_message      TEXT,
    created_at         TEXT NOT NULL,
    expires_at         REAL NOT NULL CHECK (expires_at >= unixepoch(created_at) + 90 * 86400)
) STRICT;
CREATE INDEX audit_by_expiry ON audit_log (expires_at);
CREATE TRIGGER audit_is_never_changed BEFORE UPDATE ON audit_log BEGIN
    SELECT RAISE(ABORT, 'the audit log is append-only');
END;
CREATE TRIGGER audit_is_kept BEFORE DELETE ON audit_log WHEN old.expires_at > unixepoch() + 1 BEGIN
    SELECT RAISE(ABORT, 'the audit log is append-only');
END;
