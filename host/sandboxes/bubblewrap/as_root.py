"""A program: `as_root.py UID GID COMMAND...` runs bwrap in a user namespace that has a second user.

bwrap's own namespace maps one user, its caller. Under a root host the agent would then be the real root by
another name: with no capabilities, but the owner of /dev/null and /proc/sys, and free of any cap on
processes. Nor can bwrap be run as another user, who could not reach Berth's home. So bwrap mounts as root,
and `confine.py` then becomes the second user.
"""

import ctypes
import os
import sys

CLONE_NEWUSER = 0x10000000


def write(path: str, text: str) -> None:
    with open(path, "wb", buffering=0) as file:
        file.write(text.encode())


def enter_user_namespace(uid: int, gid: int) -> None:
    """Only a process that stays outside may map more than one user, so a child does that."""
    pid = os.getpid()
    waiting, telling = os.pipe()
    mapper = os.fork()
    if mapper == 0:
        os.close(telling)
        if os.read(waiting, 1):
            write(f"/proc/{pid}/uid_map", f"0 0 1\n{uid} {uid} 1\n")
            write(f"/proc/{pid}/gid_map", f"0 {os.getegid()} 1\n{gid} {gid} 1\n")
        os._exit(0)
    if ctypes.CDLL(None, use_errno=True).unshare(CLONE_NEWUSER):
        sys.exit(f"Cannot make a user namespace: {os.strerror(ctypes.get_errno())}")
    os.write(telling, b"!")
    if os.waitpid(mapper, 0)[1]:
        sys.exit(f"Cannot map user {uid} into a user namespace")


def main() -> None:
    uid, gid, *command = sys.argv[1:]
    enter_user_namespace(int(uid), int(gid))
    write("/proc/sys/user/max_user_namespaces", "0")  # this namespace's own limit, not the machine's
    os.execv(command[0], command)


if __name__ == "__main__":
    main()
