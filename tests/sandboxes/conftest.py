import contextlib
from collections.abc import AsyncIterator
from pathlib import Path

import pytest

from host.sandboxes.settings import SandboxKind
from tests.sandboxes.rig import Rig
from tests.support.sandboxes import KINDS, SWARM, require
from tests.support.swarm import Swarm


@pytest.fixture(params=[*KINDS, SWARM])
def kind(request: pytest.FixtureRequest) -> SandboxKind:
    """Every kind, unless a test or its module names some."""
    return request.param


@pytest.fixture
def its_swarm(kind: SandboxKind, request: pytest.FixtureRequest) -> Swarm | None:
    return request.getfixturevalue("swarm") if kind == "swarm" else None


@pytest.fixture
async def rig(kind: SandboxKind, tmp_path: Path, its_swarm: Swarm | None) -> AsyncIterator[Rig]:
    require(kind)
    async with contextlib.AsyncExitStack() as cleanup:
        yield Rig(kind, tmp_path / "a home, with: odd é characters", cleanup, its_swarm)


@pytest.fixture
async def other_rig(rig: Rig, tmp_path: Path) -> AsyncIterator[Rig]:
    async with contextlib.AsyncExitStack() as cleanup:
        yield Rig(rig.kind, tmp_path / "other home", cleanup, rig.swarm)
