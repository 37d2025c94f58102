-- The relay with which this host is enrolled, and the user as whom the machine's owner acts here.
CREATE TABLE relay_enrollment (
    one         INTEGER PRIMARY KEY CHECK (one = 1),
    url         TEXT NOT NULL,
    tunnel_port INTEGER NOT NULL,
    machine     TEXT NOT NULL,
    machine_id  TEXT NOT NULL,
    account     TEXT NOT NULL,
    authority   TEXT NOT NULL,  -- the certificate of the relay's CA
    user_id     TEXT NOT NULL
) STRICT;

-- Answers to the relay's requests. One that comes again gets its answer, and is not carried out again.
CREATE TABLE relay_answers (
    request_id  TEXT PRIMARY KEY,  -- a hash of the account, the id and the call
    status      INTEGER NOT NULL,
    body        BLOB NOT NULL,
    answered_at REAL NOT NULL
) STRICT;
CREATE INDEX relay_answers_by_age ON relay_answers (answered_at);
