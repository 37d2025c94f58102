import pytest

from tests.gateway.rig import CLAUDE, GPT, Rig
from tests.support.model_server import ModelServer


@pytest.fixture
def server():
    with ModelServer() as server:
        yield server


@pytest.fixture
async def rig(tmp_path, server):
    async with Rig(tmp_path, server).running() as rig:
        yield rig


@pytest.fixture(params=[CLAUDE, GPT], ids=["anthropic", "openai"])
def model(request, rig):
    """Runs a test once through each SDK."""
    rig.configure(model=request.param)
    return request.param
