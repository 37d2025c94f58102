"""Putting nodes to the proof, each in a real sandbox that is pinned to it."""

import asyncio
import shutil
import tempfile
from collections.abc import Sequence
from pathlib import Path

from host.sandboxes.docker.threads import in_thread
from host.sandboxes.layout import scratch_folder
from host.sandboxes.sandbox import Limits, SandboxError, SandboxSpec
from host.sandboxes.swarm.arrival import Unplaced
from host.sandboxes.swarm.launcher import Launch, Launcher
from host.sandboxes.swarm.proof import PROBE, prove
from host.sandboxes.swarm.roster import Verdict
from host.sandboxes.swarm.shapes import Node

LIMITS = Limits(memory_mb=128, cpus=1, pids=8)


async def examine(launcher: Launcher, nodes: Sequence[Node], image: str, porter_image: str) -> list[Verdict]:
    shared = launcher.home.shared
    root = await in_thread(lambda: Path(tempfile.mkdtemp(prefix="proof-", dir=scratch_folder(launcher.home))))

    async def judge(node: Node) -> Verdict:
        if node.availability != "active":
            return Verdict(node, "note", f"Not tried: its availability is `{node.availability}`.")
        if not node.takes_work:
            return Verdict(node, "failed", f"It is {node.state}. Bring it back, or drain or remove it.")
        try:
            spec = await in_thread(lambda: _spec(root, node))
            pin = [f"node.id == {node.id}"]
            probe = await launcher.start(
                Launch(spec, image, porter_image, {node.id: node}, pin, is_probe=True)
            )
            try:
                await prove(probe, spec.outbound)
            finally:
                await probe.stop()
        except Unplaced:
            return Verdict(node, "note", "Not tried: `constraints` under [swarm] rule it out.")
        except (SandboxError, OSError) as error:
            return Verdict(node, "failed", f"{shared} is refused there. {error}")
        return Verdict(node, "ok", f"It shares {shared}: locks, visibility and fencing work.")

    try:
        async with asyncio.TaskGroup() as group:
            verdicts = [group.create_task(judge(node)) for node in nodes]
        return [verdict.result() for verdict in verdicts]
    finally:
        await in_thread(lambda: shutil.rmtree(root, ignore_errors=True))


def _spec(root: Path, node: Node) -> SandboxSpec:
    """All the probes are one group, so that they need only one network."""
    own = root / node.id
    folders = own / "in", own / "out", root / "group", own / "workspace"
    for folder in folders:
        folder.mkdir(parents=True, exist_ok=True)
        folder.chmod(0o755)
    return SandboxSpec(f"{root.name}-{node.id}", *folders, LIMITS, program=PROBE)
