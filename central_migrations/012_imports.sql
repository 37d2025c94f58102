-- What an import has carried. It outlives the thing itself, so that a second run brings back nothing that was
-- deleted or revoked meanwhile. For the same reason the key is a digest, and names nobody.
CREATE TABLE imported (
    key  BLOB PRIMARY KEY,
    mark TEXT NOT NULL  -- what it became here, or the state in which it was left
) STRICT, WITHOUT ROWID;
