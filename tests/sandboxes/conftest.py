import contextlib
from collections.abc import AsyncIterator
from pathlib import Path

import pytest

from host.sandboxes.settings import SandboxKind
from tests.sandboxes.rig import Rig
from tests.support.sandboxes import KINDS, require


@pytest.fixture(params=KINDS)
def kind(request: pytest.FixtureRequest) -> SandboxKind:
    """Every kind, unless a test or its module names some."""
    return request.param


@pytest.fixture
async def rig(kind: SandboxKind, tmp_path: Path) -> AsyncIterator[Rig]:
    require(kind)
    async with contextlib.AsyncExitStack() as cleanup:
        yield Rig(kind, tmp_path / "a home, with: odd é characters", cleanup)


@pytest.fixture
async def other_rig(rig: Rig, tmp_path: Path) -> AsyncIterator[Rig]:
    async with contextlib.AsyncExitStack() as cleanup:
        yield Rig(rig.kind, tmp_path / "other home", cleanup)
