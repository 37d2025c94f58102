import click

from host.cli.output import Json, limit_option, prints, record, table
from host.cli.visit import call


@click.group()
def session() -> None:
    """Inspect and restart sessions."""


@session.command("list")
@click.option("--agent", help="Only this agent's.")
@limit_option
@prints(table("id", "agent", "chat", "thread", "sandbox", "last_active", empty="No sessions yet."))
def list_sessions(agent: str | None, limit: int) -> Json:
    """List sessions, the most recently active first."""
    return call("GET", "sessions", agent=agent, limit=limit)


@session.command()
@click.argument("session_id", metavar="ID")
@prints(record)
def show(session_id: str) -> Json:
    """Show a session's state, its last error and what it has used."""
    return call("GET", "sessions", session_id)


@session.command()
@click.argument("session_id", metavar="ID")
@prints(lambda restarted: f"Restarted {restarted['id']}.")
def restart(session_id: str) -> Json:
    """Give a session a new sandbox. Its conversation and its messages are kept."""
    return call("POST", "sessions", session_id, "restart")
