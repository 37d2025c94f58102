"""A command in a real pseudo-terminal, seen through a terminal emulator."""

import contextlib
import os
import pty
import select
import subprocess
import sys
import termios

import pyte

from tests.support.host import PATIENCE, wait_for

TAKE_TERMINAL = (
    "import fcntl, os, sys, termios; fcntl.ioctl(0, termios.TIOCSCTTY); os.execv(sys.argv[1], sys.argv[1:])"
)


class Terminal:
    def __init__(self, host, *arguments):
        self._keyboard, screen = pty.openpty()
        termios.tcsetwinsize(screen, (100, 200))
        self._screen = pyte.Screen(200, 100)
        self._stream = pyte.ByteStream(self._screen)
        self.raw = b""
        self.process = subprocess.Popen(
            [sys.executable, "-c", TAKE_TERMINAL, sys.executable, "-m", "host.cli", *arguments],
            env={**host.environment, "TERM": "xterm", "PROMPT_TOOLKIT_NO_CPR": "1"},
            stdin=screen,
            stdout=screen,
            stderr=screen,
            start_new_session=True,
        )
        os.close(screen)

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self.process.kill()
        self.process.wait()
        if error[0]:
            print(self.text()[-3000:])
        os.close(self._keyboard)

    def text(self):
        with contextlib.suppress(OSError):
            while select.select([self._keyboard], [], [], 0)[0] and (data := os.read(self._keyboard, 65536)):
                self.raw += data
                self._stream.feed(data)
        return "\n".join(line.rstrip() for line in self._screen.display).strip()

    def expect(self, text):
        wait_for(lambda: text in self.text(), f"{text!r} on the screen")

    def type(self, keys):
        """Type once a line editor or a hidden prompt has the terminal, as a person would."""
        wait_for(lambda: self.text() and not termios.tcgetattr(self._keyboard)[3] & termios.ECHO, "a prompt")
        self.answer(keys)

    def answer(self, keys):
        os.write(self._keyboard, keys.encode())

    def status(self):
        wait_for(lambda: self.text() is not None and self.process.poll() is not None, "the command to end")
        return self.process.wait(PATIENCE)
