"""NanoClaw folders, as each version leaves them."""

import contextlib
import json
import os
import sqlite3
import time

from agent_runner.protocol.messages import timestamp

V1 = """
CREATE TABLE chats (jid TEXT PRIMARY KEY, name TEXT, last_message_time TEXT);
CREATE TABLE messages (id TEXT, chat_jid TEXT, sender TEXT, sender_name TEXT, content TEXT, timestamp TEXT,
    is_from_me INTEGER, PRIMARY KEY (id, chat_jid));
CREATE TABLE scheduled_tasks (id TEXT PRIMARY KEY, group_folder TEXT, chat_jid TEXT, prompt TEXT, schedule_type TEXT,
    schedule_value TEXT, next_run TEXT, status TEXT DEFAULT 'active');
CREATE TABLE registered_groups (jid TEXT PRIMARY KEY, name TEXT, folder TEXT UNIQUE, trigger_pattern TEXT,
    container_config TEXT);
"""  # with none of the columns that came later
V2 = """
PRAGMA journal_mode = WAL;
CREATE TABLE agent_groups (id TEXT PRIMARY KEY, name, folder UNIQUE, agent_provider, created_at);
CREATE TABLE container_configs (agent_group_id PRIMARY KEY, provider, model, assistant_name, mcp_servers DEFAULT '{}',
    packages_apt DEFAULT '[]', packages_npm DEFAULT '[]', additional_mounts DEFAULT '[]');
CREATE TABLE messaging_groups (id PRIMARY KEY, channel_type, platform_id, name, is_group DEFAULT 0,
    unknown_sender_policy DEFAULT 'strict', denied_at);
CREATE TABLE messaging_group_agents (id, messaging_group_id, agent_group_id, session_mode DEFAULT 'shared',
    priority DEFAULT 0, engage_mode, engage_pattern, sender_scope, ignored_message_policy);
CREATE TABLE users (id PRIMARY KEY, kind, display_name);
CREATE TABLE user_roles (user_id, role, agent_group_id);
CREATE TABLE agent_group_members (user_id, agent_group_id);
CREATE TABLE user_dms (user_id, channel_type, messaging_group_id);
CREATE TABLE sessions (id PRIMARY KEY, agent_group_id, messaging_group_id, thread_id, status DEFAULT 'active');
CREATE TABLE agent_destinations (agent_group_id, local_name, target_type, target_id);
"""
INBOUND = """
CREATE TABLE messages_in (id TEXT PRIMARY KEY, seq, kind, timestamp, status DEFAULT 'pending', process_after,
    recurrence, series_id, "trigger" DEFAULT 1, platform_id, channel_type, thread_id, content);
CREATE TABLE delivered (message_out_id PRIMARY KEY, platform_message_id, status);
"""
OUTBOUND = """
CREATE TABLE messages_out (id TEXT PRIMARY KEY, seq, timestamp, kind, platform_id, channel_type, thread_id, content);
CREATE TABLE processing_ack (message_id PRIMARY KEY, status);
"""


def from_now(seconds):
    return timestamp(int(time.time()) + seconds)


def create(path, schema):
    path.parent.mkdir(parents=True, exist_ok=True)
    with contextlib.closing(sqlite3.connect(path)) as database:
        database.executescript(schema)


def run(path, sql, *values):
    with contextlib.closing(sqlite3.connect(path)) as database, database:
        database.execute("PRAGMA synchronous = OFF")
        database.execute(sql, values)


def insert(path, table, **row):
    values = (json.dumps(value) if isinstance(value, dict | list) else value for value in row.values())
    run(path, f"INSERT INTO {table} ({', '.join(row)}) VALUES ({', '.join('?' * len(row))})", *values)


def fingerprint(root):
    """Every name, time and byte below it."""
    return {
        path: (path.lstat().st_mtime_ns, path.is_file() and not path.is_symlink() and path.read_bytes())
        for parent, folders, files in os.walk(root)
        for path in (root / parent / name for name in (*folders, *files))
    }


class Folder:
    def __init__(self, root, database, schema):
        self.root, self.database = root, root / database
        create(self.database, schema)

    def write(self, path, text):
        (self.root / path).parent.mkdir(parents=True, exist_ok=True)
        (self.root / path).write_bytes(text if isinstance(text, bytes) else text.encode())
        return self.root / path

    def add(self, table, **row):
        insert(self.database, table, **row)


class One(Folder):
    def __init__(self, root):
        super().__init__(root, "store/messages.db", V1)

    def group(self, jid, folder, **row):
        self.add("registered_groups", jid=jid, name=folder, folder=folder, trigger_pattern="@Andy", **row)
        self.write(f"groups/{folder}/CLAUDE.md", f"You look after {folder}.")

    def say(self, jid, key, sender, text):
        self.add("messages", id=key, chat_jid=jid, sender=sender, content=text, timestamp=from_now(-60))

    def task(self, key, folder, jid, kind, value, next_run):
        schedule = {"schedule_type": kind, "schedule_value": value, "next_run": next_run}
        self.add("scheduled_tasks", id=key, group_folder=folder, chat_jid=jid, prompt=key, **schedule)


class Two(Folder):
    def __init__(self, root):
        super().__init__(root, "data/v2.db", V2)

    def agent(self, folder, **config):
        self.add("agent_groups", id=f"ag-{folder}", name=folder, folder=folder)
        self.add("container_configs", agent_group_id=f"ag-{folder}", **config)
        self.write(f"groups/{folder}/CLAUDE.local.md", "Notes are in /workspace/agent/notes.")

    def chat(self, channel, platform_id, **row):
        self.add("messaging_groups", id=platform_id, channel_type=channel, platform_id=platform_id, **row)

    def wire(self, chat, folder, **row):
        """With a session."""
        ends = {"messaging_group_id": chat, "agent_group_id": f"ag-{folder}"}
        self.add("messaging_group_agents", **ends, **row)
        key = f"sess-{len(list(self.root.glob('data/v2-sessions/*/*')))}"
        self.add("sessions", id=key, **ends)
        return Session(self.root / "data/v2-sessions" / f"ag-{folder}" / key, chat)


class Session:
    def __init__(self, folder, chat):
        self.group, self.inbound, self.outbound = (
            folder.parent.name,
            folder / "inbound.db",
            folder / "outbound.db",
        )
        self.place = {"channel_type": chat.partition(":")[0], "platform_id": chat}
        create(self.inbound, INBOUND)
        create(self.outbound, OUTBOUND)

    def hear(self, key, sender, text, **row):
        content = {"text": text, "author": {"userId": sender, "fullName": "Ann"}}
        row = {"status": "completed", "timestamp": from_now(-60), **self.place, **row}
        insert(self.inbound, "messages_in", id=f"{key}:{self.group}", kind="chat-sdk", content=content, **row)

    def answer(self, key, text, delivered=True):
        row = {"timestamp": from_now(-30)[:19].replace("T", " "), "content": {"text": text}, **self.place}
        insert(self.outbound, "messages_out", id=f"out-{key}", kind="chat", **row)
        if delivered:
            receipt = {"message_out_id": f"out-{key}", "platform_message_id": key, "status": "delivered"}
            insert(self.inbound, "delivered", **receipt)

    def task(self, key, prompt, **row):
        insert(
            self.inbound, "messages_in", id=key, kind="task", content={"prompt": prompt}, **self.place, **row
        )
