-- No cascade: a session cannot be deleted until somebody has dealt with the work in its worktree.
CREATE TABLE worktrees (
    id         TEXT PRIMARY KEY,
    session_id TEXT NOT NULL UNIQUE REFERENCES sessions,
    repository TEXT NOT NULL,  -- the user's git folder, with links resolved
    branch     TEXT NOT NULL,
    base       TEXT NOT NULL,  -- the commit at which the branch began
    fetched    TEXT NOT NULL,  -- the last commit that was brought back
    folder     TEXT NOT NULL UNIQUE,
    setup      TEXT,
    setup_fault TEXT,  -- NULL until the script has run, and empty if it succeeded
    created_at TEXT NOT NULL,
    UNIQUE (repository, branch)
) STRICT;

-- Every folder that was ever mounted writable. What an agent wrote there outlasts the mount.
CREATE TABLE written_folders (
    path TEXT PRIMARY KEY
) STRICT, WITHOUT ROWID;
