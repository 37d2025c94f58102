import contextlib
import socket
import sys


@contextlib.contextmanager
def reserved_port():
    """For a server that must be told its port. Linux lets it bind with SO_REUSEADDR, and hands the port to no other."""
    with socket.socket() as holder:
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind(("127.0.0.1", 0))
        port = holder.getsockname()[1]
        if sys.platform != "linux":
            holder.close()
        yield port
