"""A program: `confine.py UID GID MEMORY_BYTES PIDS COMMAND...` is the first to run inside the sandbox.

It does what bwrap has no option for, and then becomes the command.
"""

import ctypes
import os
import resource
import sys

PR_CAPBSET_DROP = 24
CAPABILITY_VERSION_3 = 0x20080522
KEYCTL_CALLS = {"x86_64": 250, "aarch64": 219}
KEYCTL_JOIN_SESSION_KEYRING = 1

# Before this kernel, RLIMIT_NPROC counts all of a user's processes, and not just those in the namespace.
COUNTS_BY_NAMESPACE = (5, 14)


def become(uid: int, gid: int, libc: ctypes.CDLL) -> None:
    """Give up root, and every set of capabilities."""
    capability = 0
    while libc.prctl(PR_CAPBSET_DROP, capability, 0, 0, 0) == 0:  # it fails past the last one
        capability += 1
    os.setgroups([])
    os.setgid(gid)
    os.setuid(uid)
    if libc.capset((ctypes.c_uint32 * 2)(CAPABILITY_VERSION_3, 0), (ctypes.c_uint32 * 6)()):
        sys.exit("Cannot drop capabilities")


def cap(limit: int, value: int) -> None:
    hard = resource.getrlimit(limit)[1]
    lowest = value if hard == resource.RLIM_INFINITY else min(value, hard)
    resource.setrlimit(limit, (lowest, lowest))


def kernel_version() -> tuple[int, ...]:
    numbers = os.uname().release.replace("-", ".").split(".")[:2]
    return tuple(int(number) for number in numbers if number.isdigit())


def main() -> None:
    uid, gid, memory_bytes, pids = map(int, sys.argv[1:5])
    command = sys.argv[5:]
    libc = ctypes.CDLL(None)

    with open("/proc/self/oom_score_adj", "w") as file:
        file.write("1000")  # when the machine runs out of memory, a sandbox goes before the host
    if keyctl := KEYCTL_CALLS.get(os.uname().machine):
        libc.syscall(keyctl, KEYCTL_JOIN_SESSION_KEYRING, None)  # no namespace hides the host's keyring
    if os.getuid() != uid:
        become(uid, gid, libc)

    cap(resource.RLIMIT_CORE, 0)
    cap(resource.RLIMIT_DATA, memory_bytes)  # RLIMIT_AS would break runtimes that only reserve addresses
    if kernel_version() >= COUNTS_BY_NAMESPACE:
        cap(resource.RLIMIT_NPROC, pids)
    os.execv(command[0], command)


if __name__ == "__main__":
    main()
