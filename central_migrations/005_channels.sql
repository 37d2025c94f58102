-- What an adapter must remember, such as cursors. It is kept apart for each bot that a channel has been.
CREATE TABLE channel_state (
    channel_type TEXT NOT NULL,
    account      TEXT NOT NULL,
    key          TEXT NOT NULL,
    value        TEXT NOT NULL,
    due          REAL,
    PRIMARY KEY (channel_type, account, key)
) STRICT, WITHOUT ROWID;
CREATE INDEX channel_state_due ON channel_state (due) WHERE due IS NOT NULL;

-- Each part of a message that a platform has taken, so that a retry sends only the rest.
CREATE TABLE delivered_parts (
    key                 TEXT NOT NULL REFERENCES outbox (key) ON DELETE CASCADE,
    part                INTEGER NOT NULL,
    messaging_group_id  TEXT NOT NULL,
    platform_message_id TEXT NOT NULL,
    is_text             INTEGER NOT NULL,
    PRIMARY KEY (key, part)
) STRICT, WITHOUT ROWID;
CREATE INDEX delivered_parts_by_id ON delivered_parts (messaging_group_id, platform_message_id);
