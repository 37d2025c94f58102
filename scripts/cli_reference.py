"""Print docs/cli.md: `.venv/bin/python scripts/cli_reference.py > docs/cli.md`."""

from collections.abc import Iterator

import click

from host.cli.root import berth

PREFACE = """\
# Commands

This page is made from `--help` by `scripts/cli_reference.py`.

Admin commands work whether or not a host is running. Those that print data take `--json`, and a `list` then
prints an array of objects, each with its `id`. Results go to stdout, and all else to stderr.
"""


def sections(command: click.Command, name: str, parent: click.Context | None = None) -> Iterator[str]:
    context = click.Context(command, parent, name, terminal_width=100, max_content_width=100)
    if parent is None or not isinstance(command, click.Group):
        lines = [line for line in command.get_help(context).split("\n") if not line.startswith("  --help ")]
        text = "\n".join(lines).removesuffix("Options:").rstrip()
        yield f"## {context.command_path}\n\n```text\n{text}\n```\n"
    if isinstance(command, click.Group):
        for child_name, child in sorted(command.commands.items()):
            yield from sections(child, child_name, context)


if __name__ == "__main__":
    print("\n".join([PREFACE, *sections(berth, "berth")]), end="")
