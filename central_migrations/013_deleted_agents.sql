-- An agent's id is its name, and chat history outlives it. A later agent of that name is shown nothing up to last_n.
CREATE TABLE deleted_agents (
    id     TEXT PRIMARY KEY,
    last_n INTEGER NOT NULL
) STRICT, WITHOUT ROWID;

-- What it spent still counts for its creator, and for all agents together.
CREATE TRIGGER a_name_starts_afresh AFTER DELETE ON agent_groups BEGIN
    INSERT OR REPLACE INTO deleted_agents SELECT old.id, coalesce(max(n), 0) FROM chat_messages;
    DELETE FROM spending WHERE agent_group_id = old.id;
    DELETE FROM budget_raises WHERE instr(budget, old.id || '/') = 1;
END;
