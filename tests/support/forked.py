"""Starting `berth serve` by forking a process that has its imports done.

Importing the host and the SDKs takes seconds of CPU, and the tests start hundreds of hosts. A forked host runs the
same `main`, in a process of its own, with its own environment. `Host(command=SERVE)` starts one from scratch.
"""

import atexit
import contextlib
import functools
import gc
import importlib
import json
import os
import runpy
import select
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

PRELOADED = (
    "host.cli.root",
    "host.lifetime",
    "host.relay.service.serving",
    "host.gateway.remote.model",
    "pydantic_ai.models.anthropic",
    "host.gateway.remote.chat_completions",
    *(f"host.platforms.{kind}" for kind in ("discord", "email", "matrix", "slack", "telegram", "whatsapp")),
)


class Forked:
    """As much of Popen as the tests use."""

    def __init__(self, environment, output, arguments=("serve",), module="host.cli"):
        self._line, far = socket.socketpair(type=socket.SOCK_SEQPACKET)
        with far:
            request = json.dumps([environment, module, arguments], default=str).encode()
            socket.send_fds(_parent(), [request], [far.fileno(), output.fileno()])
        self.pid, self.returncode = int(self._line.recv(32)), None

    def poll(self, seconds=0):
        if self.returncode is None and select.select([self._line], [], [], seconds)[0]:
            with self._line:
                self.returncode = int(self._line.recv(32))
        return self.returncode

    def wait(self, timeout=None):
        if self.poll(timeout) is None:
            raise subprocess.TimeoutExpired("berth serve", timeout)
        return self.returncode

    def send_signal(self, number):
        if self.poll() is None:
            with contextlib.suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def kill(self):
        self.send_signal(signal.SIGKILL)


@functools.cache
def _parent():
    near, far = socket.socketpair(type=socket.SOCK_SEQPACKET)
    environment = {"LANG": "C.UTF-8", "PYTHONPATH": str(Path(__file__).resolve().parents[2])}
    with far:
        process = subprocess.Popen([sys.executable, "-m", __name__], env=environment, stdin=far)
    atexit.register(process.wait)
    atexit.register(near.close)
    return near


def _fork_on_request():
    """It returns only in a new host, with the module to run. A process in between reports the pid and exit status."""
    requests = socket.socket(fileno=0)
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    while True:
        environment, descriptors, *_ = socket.recv_fds(requests, 1 << 16, 2)
        if not environment:
            os._exit(0)
        line, output = descriptors
        if os.fork() == 0:
            break
        os.close(line)
        os.close(output)
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    requests.close()
    os.set_inheritable(os.open(os.devnull, os.O_RDONLY), True)
    os.dup2(output, 1)
    os.dup2(output, 2)
    os.close(output)
    if pid := os.fork():
        with contextlib.suppress(OSError):
            os.write(line, b"%d" % pid)
            os.write(line, b"%d" % os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))
        os._exit(0)
    os.close(line)
    os.environ.clear()
    variables, module, sys.argv[1:] = json.loads(environment)
    os.environ.update(variables)
    return module


if __name__ == "__main__":
    for name in PRELOADED:
        importlib.import_module(name)
    gc.freeze()
    module = _fork_on_request()
    time.tzset()
    runpy.run_module(module, run_name="__main__")
