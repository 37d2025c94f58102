"""The `berth` command: a thin client of the API.

Every module that `root` imports must stay light, since `berth --help` pays for all of them. Whatever needs
pydantic, aiohttp, asyncio or rich is imported inside the command that uses it.
"""

from host.cli.root import main

__all__ = ["main"]
