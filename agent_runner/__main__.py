"""`python -m agent_runner INBOUND OUTBOUND WORKSPACE`, with the link on stdin and stdout."""

import asyncio
import os
import sys
from pathlib import Path

from agent_runner.runner import serve
from agent_runner.stdio import take_stdio


async def run(inbound: Path, outbound: Path, workspace: Path) -> int:
    async with take_stdio() as stream:
        return await serve(stream, inbound, outbound, workspace)


def main() -> None:
    inbound, outbound, workspace = map(Path, sys.argv[1:])
    os.umask(0o022)
    sys.exit(asyncio.run(run(inbound, outbound, workspace)))


if __name__ == "__main__":
    main()
