"""Each example runs as a user would run it: as a script, in a folder of their own."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

EXAMPLES = sorted((Path(__file__).parent.parent / "examples").glob("*.py"))


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.name)
def test_example_runs(example, tmp_path):
    environment = os.environ | {"MPLBACKEND": "Agg"}
    run = subprocess.run(
        [sys.executable, example], cwd=tmp_path, env=environment, capture_output=True, timeout=600
    )
    assert run.returncode == 0, run.stderr.decode()
    assert run.stdout.strip()
    assert b"ToleranceWarning" not in run.stderr
