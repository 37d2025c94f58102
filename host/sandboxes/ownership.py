"""A host that runs as root gives a sandbox's writable folders to the agent's user."""

import contextlib
import os
import stat

from host.sandboxes.layout import User
from host.sandboxes.sandbox import SandboxError, SandboxSpec

FOLDER = os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW


def hand_over(spec: SandboxSpec, user: User) -> None:
    """Make out/ and the workspace belong to `user`, with what root has put in them.

    Another session's agent may be changing the workspace meanwhile, so every step is relative to an open
    folder and follows no link. Subfolders that are the user's already are not entered: a start must not
    cost more as the workspace grows.
    """
    for path in (spec.outbound, spec.workspace):
        try:
            _give_folder(os.open(path, FOLDER), user)
        except (OSError, RecursionError) as error:
            raise SandboxError(
                f"Cannot give {path} to the sandbox's user {user.uid}: {error}. It must be a real folder, "
                "not a link, on a file system where root may change owners. Or run Berth as another user."
            ) from None


def _give_folder(folder: int, user: User) -> None:
    try:
        with os.scandir(folder) as entries:
            for entry in entries:
                with contextlib.suppress(FileNotFoundError, NotADirectoryError):  # it was moved meanwhile
                    _give_entry(entry, folder, user)
        os.fchown(folder, *user)  # last, so that the next start finishes what a crash cut short
    finally:
        os.close(folder)


def _give_entry(entry: os.DirEntry[str], folder: int, user: User) -> None:
    status = entry.stat(follow_symlinks=False)
    if status.st_uid == user.uid:
        return
    if stat.S_ISDIR(status.st_mode):
        _give_folder(os.open(entry.name, FOLDER, dir_fd=folder), user)
    elif status.st_nlink == 1:  # a file with another name may also be a file outside
        os.chown(entry.name, *user, dir_fd=folder, follow_symlinks=False)
