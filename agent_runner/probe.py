"""`python -m agent_runner.probe INBOUND OUTBOUND WORKSPACE` makes the host's moves on a node, one for each line."""

import sys
from pathlib import Path

from agent_runner.protocol.codec import decode
from agent_runner.protocol.probe import Hand, Move


def main() -> None:
    hand = Hand(Path(sys.argv[2]))
    for line in sys.stdin:
        print(hand.make(decode(Move, line)), flush=True)


if __name__ == "__main__":
    main()
