import json
import shlex
from dataclasses import dataclass

import onnx
import pytest

from pwsurrogate.cli import main
from tests.factories import dense_network


@dataclass
class Run:
    code: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out, parse_constant=pytest.fail)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The current folder, with a small network in net.onnx."""
    monkeypatch.chdir(tmp_path)
    onnx.save(dense_network((2, 6, 1)), "net.onnx")
    return tmp_path


@pytest.fixture
def run(folder, capfd):
    """Run a command line in this process."""

    def run(line):
        with pytest.raises(SystemExit) as stop:
            main(shlex.split(line))
        return Run(stop.value.code, *capfd.readouterr())

    return run
