import contextlib
import sqlite3
from concurrent.futures import ThreadPoolExecutor

import pytest
from hypothesis import given
from hypothesis import strategies as st

from agent_runner.mailboxes import Mailboxes
from agent_runner.protocol import mailbox
from agent_runner.protocol.messages import OutContent


@pytest.fixture
def inbound(tmp_path):
    with contextlib.closing(sqlite3.connect(tmp_path / "inbound.db", isolation_level=None)) as database:
        database.executescript(mailbox.migration_script("inbound.db", mailbox.INBOUND_MIGRATIONS, 0))
        yield database


@pytest.fixture
def mailboxes(tmp_path, inbound):
    with contextlib.closing(Mailboxes(tmp_path, tmp_path)) as mailboxes:
        yield mailboxes


def add_inbound(inbound, seq):
    sql = "INSERT INTO messages_in (id, seq, kind, timestamp, content) VALUES (?, ?, 'chat', '', '{}')"
    inbound.execute(sql, (f"m{seq}", seq))


def send(mailboxes, message_id):
    with mailboxes.transaction():
        return mailboxes.send(message_id, "m2", None, OutContent("hello"))


@given(st.integers(0, 2**60))
def test_the_next_seq_is_the_first_above_with_the_right_parity(highest):
    assert {mailbox.next_seq("in", highest), mailbox.next_seq("out", highest)} == {highest + 1, highest + 2}
    assert mailbox.next_seq("in", highest) % 2 == 0


def test_the_schemas_refuse_the_wrong_parity(inbound, mailboxes):
    with pytest.raises(sqlite3.IntegrityError):
        add_inbound(inbound, 3)
    with pytest.raises(sqlite3.IntegrityError):
        mailboxes.outbound.execute(
            "INSERT INTO messages_out (id, seq, timestamp, kind, content) VALUES ('a', 2, '', 'chat', '{}')"
        )


def test_a_seq_lies_above_both_mailboxes_and_the_floor(inbound, mailboxes):
    add_inbound(inbound, 10)
    assert [send(mailboxes, "a"), send(mailboxes, "b")] == [11, 13]
    mailboxes.seq_floor = 41
    assert send(mailboxes, "c") == 43


def test_a_repeated_id_adds_no_row(mailboxes):
    assert send(mailboxes, "a") == send(mailboxes, "a")
    assert mailboxes.outbound.execute("SELECT count(*) FROM messages_out").fetchall() == [(1,)]


def test_two_tools_that_write_at_once_never_share_a_seq(tmp_path, mailboxes):
    def write(tool):
        with contextlib.closing(Mailboxes(tmp_path, tmp_path)) as own:
            return [send(own, f"{tool}-{number}") for number in range(50)]

    with ThreadPoolExecutor() as threads:
        first, second = threads.map(write, ["one", "two"])
    assert sorted(first + second) == list(range(1, 200, 2))


def test_every_commit_is_synced_through_a_rollback_journal(mailboxes):
    assert mailboxes.outbound.execute("PRAGMA journal_mode").fetchall() == [("delete",)]
    assert mailboxes.outbound.execute("PRAGMA synchronous").fetchall() == [(3,)]


def test_an_older_mailbox_is_migrated_with_its_rows(tmp_path, mailboxes, monkeypatch):
    send(mailboxes, "kept")
    later = (*mailbox.OUTBOUND_MIGRATIONS, "ALTER TABLE messages_out ADD COLUMN extra TEXT DEFAULT 'new';")
    monkeypatch.setattr(mailbox, "OUTBOUND_MIGRATIONS", later)
    with contextlib.closing(Mailboxes(tmp_path, tmp_path)) as migrated:
        assert migrated.outbound.execute("SELECT id, extra FROM messages_out").fetchall() == [("kept", "new")]
        assert migrated.outbound.execute("PRAGMA user_version").fetchall() == [(len(later),)]


def test_a_newer_mailbox_is_refused_untouched(tmp_path, mailboxes):
    mailboxes.outbound.execute("PRAGMA user_version = 99")
    before = (tmp_path / "outbound.db").read_bytes()
    with pytest.raises(mailbox.NewerFormat, match="format version 99"):
        Mailboxes(tmp_path, tmp_path)
    assert (tmp_path / "outbound.db").read_bytes() == before
