"""Waiting for a new service's tether, and saying why if it does not come."""

import asyncio
from collections.abc import Mapping
from typing import TYPE_CHECKING

from host.sandboxes.docker.threads import in_thread
from host.sandboxes.installing import readable
from host.sandboxes.sandbox import SandboxError
from host.sandboxes.swarm.line import Line
from host.sandboxes.swarm.shapes import Node, Task

if TYPE_CHECKING:
    from host.sandboxes.swarm.manager import Manager

LOOK_SECONDS = 0.5  # Swarm sends no events about tasks
ROOM_SECONDS = 3  # for the reservation of a task that is just ending
PULL_SECONDS = 10 * 60
DIAL_SECONDS = 40  # above the tether's own patience


class Unplaced(SandboxError):
    """No node meets the constraints."""


class NodeFault(SandboxError):
    def __init__(self, node: str, message: str) -> None:
        super().__init__(message)
        self.node = node


async def await_arrival(
    manager: "Manager",
    service: str,
    call: asyncio.Future[Line],
    abandoned: asyncio.Event,
    nodes: Mapping[str, Node],
    silence_seconds: float,
) -> tuple[Line, Task]:
    loop = asyncio.get_running_loop()
    state, since = "", loop.time()
    while not abandoned.is_set():
        arrived, _ = await asyncio.wait([call], timeout=LOOK_SECONDS)
        tasks = await in_thread(lambda: manager.tasks_of(service))
        task = tasks[0] if tasks else Task("", "", "new", "")
        if task.node and task.node not in nodes:
            raise SandboxError("Swarm chose a node that has only just joined. It is tried again.")
        if arrived and task.node:
            return call.result(), task
        if arrived:
            raise SandboxError("Its service was removed while it started.")
        if task.state != state:
            state, since = task.state, loop.time()
        if fault := judge(task, loop.time() - since, nodes, silence_seconds):
            raise fault
    raise SandboxError("Its start was given up.")


def judge(
    task: Task, seconds: float, nodes: Mapping[str, Node], silence_seconds: float
) -> SandboxError | None:
    """Why to give up on a task that has been in its state for `seconds`, and has not dialled in."""
    cause = readable(task.fault).rstrip(".")
    if not task.node:
        if "constraints not satisfied" in cause and "insufficient" not in cause:
            return Unplaced(f"Swarm found {cause}. Check `constraints` under [swarm] in config.toml.")
        if seconds > (ROOM_SECONDS if cause else DIAL_SECONDS):
            return SandboxError(
                f"Swarm found {cause or 'no node or no address for it'}. Add a node, or lower `reserve_memory_mb` "
                "or `reserve_cpus` under [swarm], or `max_running` under [sessions], in config.toml."
            )
        return None
    name = nodes[task.node].name
    if task.has_ended:
        return NodeFault(
            task.node, f"The node {name} could not run it: {cause or task.state}. {_remedy(cause)}"
        )
    if seconds > {"assigned": silence_seconds, "preparing": PULL_SECONDS}.get(task.state, DIAL_SECONDS):
        return NodeFault(
            task.node,
            f"The node {name} left it {task.state} for {seconds:.0f} s. Check its engine and its network.",
        )
    return None


def _remedy(cause: str) -> str:
    if "mount" in cause.lower():
        return "Mount the shared file system there, at the same path as on the host."
    if "image" in cause.lower():
        return "The node must be able to pull from `registry` under [swarm] in config.toml."
    if "exit" in cause:
        return (
            "It could not dial the host: overlay networks need 7946/tcp, 7946/udp and 4789/udp between nodes."
        )
    return "That node's engine may say more in its log."
