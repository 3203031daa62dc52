"""The manual's snippets run, its commands exist and its links lead somewhere."""

import os
import re
import shlex
import subprocess
import sys
import textwrap
from pathlib import Path

import nbformat
import onnx
import pytest
import typer
from nbclient import NotebookClient

from pwsurrogate.cli import app
from tests.export.c_runner import compiler
from tests.factories import dense_network

ROOT = Path(__file__).parent.parent
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]
IN_A_NOTEBOOK = ROOT / "docs" / "tutorial-design.md"
BLOCK = re.compile(
    r"^(?P<skip> *<!-- not run -->\s*\n)?(?P<indent> *)```(?P<language>\w*)\n"
    r"(?P<code>.*?)^(?P=indent)```$",
    re.MULTILINE | re.DOTALL,
)


def script_of(text):
    """A page's Python blocks, each line where it stands on the page, for the sake of tracebacks."""
    script = ""
    for block in BLOCK.finditer(text):
        if block["language"] == "python" and not block["skip"]:
            script += "\n" * (text.count("\n", 0, block.start("code")) - script.count("\n"))
            script += textwrap.dedent(block["code"])
    return script


def commands_of(text):
    """The words after `pwsurrogate` in each command of a page's other blocks."""
    code = "".join(block["code"] for block in BLOCK.finditer(text) if block["language"] != "python")
    lines = re.findall(r"^\s*(?:\$ )?(?:\S*/)?pwsurrogate +(.*)", code.replace("\\\n", " "), re.M)
    return [shlex.split(line, comments=True) for line in lines]


def pages_with(found):
    chosen = [page for page in PAGES if found(page.read_text("utf-8"))]
    return pytest.mark.parametrize("page", chosen, ids=lambda page: page.name)


def test_blocks_are_found_and_skipped():
    text = "```python\na\n```\n<!-- not run -->\n```python\nb\n```\n- c\n  ```python\n  d\n  ```\n"
    assert script_of(text).split("\n") == ["", "a", *[""] * 7, "d", ""]


def notebook_of(text):
    """A page's prose and Python blocks as cells. The notebook draws its own picture."""
    text = re.sub(r", or open the\s+\[notebook.*|!\[.*\n", lambda m: "." * (m[0][0] == ","), text)
    parts = re.split(
        r"```python\n(.*?)```", re.sub(r"\]\((?=[\w-]+\.md)", "](../docs/", text), flags=re.S
    )
    return [("code" if k % 2 else "markdown", part.strip()) for k, part in enumerate(parts)]


def test_the_notebook_is_its_tutorial_and_runs(tmp_path, monkeypatch):
    notebook = nbformat.read(ROOT / "examples" / "design.ipynb", as_version=4)
    cells = [(cell.cell_type, cell.source) for cell in notebook.cells]
    assert cells == notebook_of(IN_A_NOTEBOOK.read_text("utf-8"))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    shown = [
        out["data"] for cell in notebook.cells for out in cell.get("outputs", ()) if "data" in out
    ]
    assert any("Tolerance met" in data.get("text/html", "") for data in shown)
    assert any("image/png" in data for data in shown)


@pages_with(lambda text: script_of(text) and text != IN_A_NOTEBOOK.read_text("utf-8"))
def test_snippets_run(page, tmp_path):
    if '"cc"' in script_of(page.read_text("utf-8")):
        compiler()  # skips where there is none
    script, folder = tmp_path / f"{page.stem}_page.py", tmp_path / "work"
    script.write_text(script_of(page.read_text("utf-8")), "utf-8")
    folder.mkdir()
    onnx.save(dense_network(), folder / "net.onnx")
    # As in an interpreter that was started there, the folder's own modules can be imported.
    paths = os.pathsep.join(filter(None, [str(folder), os.environ.get("PYTHONPATH")]))
    environment = os.environ | {"MPLBACKEND": "Agg", "PYTHONPATH": paths}
    run = subprocess.run(
        [sys.executable, script], cwd=folder, env=environment, capture_output=True, timeout=600
    )
    assert run.returncode == 0, run.stderr.decode()


@pages_with(commands_of)
def test_commands_and_flags_exist(page):
    known = typer.main.get_command(app).commands
    for name, *words in commands_of(page.read_text("utf-8")):
        if name not in ("--help", "--version"):
            flags = {flag for p in known[name].params for flag in p.opts + p.secondary_opts}
            used = {word.split("=")[0] for word in words if re.match("--?[a-z]", word)}
            assert used <= flags | {"--help"}


@pages_with(lambda text: "](" in text)
def test_links_lead_to_files(page):
    prose = re.sub("`[^`\n]*`", "", BLOCK.sub("", page.read_text("utf-8")))
    targets = re.findall(r"\]\((?!\w+:)([^)#\s]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pages_with(lambda text: "\n|" in text)
def test_the_rows_of_a_table_have_the_same_columns(page):
    for table in re.findall(r"(?:^\|.*\n)+", BLOCK.sub("", page.read_text("utf-8")), re.MULTILINE):
        widths = {row: len(re.findall(r"(?<!\\)\|", row)) for row in table.splitlines()}
        assert len(set(widths.values())) == 1, widths
