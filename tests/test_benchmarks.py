import json
import subprocess
import sys

from tests.support.host import CHECKOUT


def test_the_benchmarks_run(home):
    command = [sys.executable, "-m", "benchmarks", "--quick", "--json", "--sandbox", "process", "warm"]
    done = subprocess.run(command, cwd=CHECKOUT, env=home.environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "Warm round trip, p50" in [figure["measure"] for figure in json.loads(done.stdout)]
