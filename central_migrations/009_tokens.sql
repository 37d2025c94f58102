-- Ways to call the API over TCP. A `login` token is in a link, and is exchanged once for a `browser` one.
CREATE TABLE tokens (
    id         TEXT PRIMARY KEY,
    hash       TEXT NOT NULL UNIQUE,  -- SHA-256 of 256 random bits, which are not stored
    user_id    TEXT NOT NULL REFERENCES users ON DELETE CASCADE,
    kind       TEXT NOT NULL CHECK (kind IN ('api', 'login', 'browser')),
    name       TEXT NOT NULL,
    created_at TEXT NOT NULL,
    expires_at TEXT,
    last_used  TEXT
) STRICT;
