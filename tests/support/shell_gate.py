"""Holding an agent's turn open for as long as a test needs, without sleeping."""

from tests.support.host import wait_for


class ShellGate:
    """A shell command that waits for a file in the workspace. It needs an isolated sandbox."""

    def __init__(self, host, name="gate"):
        self.host = host
        self.name = name
        self.message = (
            f"run echo >> {name}.entered; until [ -e {name}.open ]; do sleep 0.02; done; echo through"
        )

    def entries(self):
        """How many times the command has begun."""
        path = self.host.workspace() / f"{self.name}.entered"
        return len(path.read_text()) if path.exists() else 0

    def hold_turn(self, chat="main"):
        """Send the command, and return its message's id once it is running."""
        before = self.entries()
        message = self.host.post(self.message, chat)
        wait_for(lambda: self.entries() > before, "the turn to reach the gate")
        return message

    def open(self):
        (self.host.workspace() / f"{self.name}.open").touch()
