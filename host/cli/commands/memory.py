import click

from host.cli.commands import memory_records, memory_spaces, memory_sync


@click.group(commands=[*memory_records.COMMANDS, *memory_spaces.COMMANDS, *memory_sync.COMMANDS])
def memory() -> None:
    """Read, correct, share and sync what agents remember."""
