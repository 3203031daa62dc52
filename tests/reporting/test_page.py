"""The HTML page, as a real browser lays it out."""

import html
import json
import os
import re
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image

from pwsurrogate import Certificate
from pwsurrogate.reporting.scene import VALUE_COLOURS
from tests.factories import random_surrogate

NAMES = ("<script>document.title='ran'</script>", '"><img src=x onerror=alert(1)>', "</svg>&amp;ü")

# Holds the page, untouched, in a frame of a given width, and writes down what the browser made.
PROBE = """<!DOCTYPE html><meta charset="utf-8"><pre></pre>
<iframe style="width: WIDTH; height: 900px" srcdoc="PAGE"></iframe>
<script>
onload = () => {
  const page = frames[0].document, all = query => [...page.querySelectorAll(query)];
  const outside = (part, whole) => part.left < whole.left - 1 || part.right > whole.right + 1;
  document.querySelector("pre").textContent = JSON.stringify({
    tags: [...new Set(all("*").map(e => e.localName))],
    links: all("[src], [href]").map(e => (e.src || e.getAttribute("href")).slice(0, 5)),
    headings: all("h1, h2").map(e => [e.textContent, e.getBoundingClientRect().top]),
    cells: all("td").map(e => e.textContent),
    labels: all("svg text").map(e => e.textContent),
    clipped: all("svg text")
      .filter(e => outside(e.getBoundingClientRect(), e.ownerSVGElement.getBoundingClientRect()))
      .map(e => e.textContent),
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
  });
  document.querySelector("iframe").remove();
};
</script>"""


def browse(browser, path, *flags):
    command = [
        *(browser, "--headless", "--disable-gpu", "--disable-dev-shm-usage"),
        *("--disable-background-networking", "--disable-component-update", "--no-first-run"),
        "--host-resolver-rules=MAP * ~NOTFOUND",
        f"--user-data-dir={path.parent / 'profile'}",
    ]
    if hasattr(os, "geteuid") and os.geteuid() == 0:  # as root it starts in no other way
        command.append("--no-sandbox")
    run = subprocess.run([*command, *flags, path.as_uri()], capture_output=True, timeout=120)
    assert run.returncode == 0, run.stderr
    return run.stdout.decode()


def laid_out(browser, page, width, folder):
    probe = PROBE.replace("WIDTH", f"{width}px").replace("PAGE", html.escape(page))
    (folder / "probe.html").write_text(probe, "utf-8")
    dom = browse(browser, folder / "probe.html", "--dump-dom")
    return json.loads(html.unescape(re.search("<pre>(.*?)</pre>", dom, re.DOTALL)[1]))


@pytest.fixture(scope="module")
def hostile():
    """A miss, with a certificate, at awkward scales, and markup in every text."""
    s = random_surrogate(dict(zip(NAMES, [(0, 1e-9), (1e9, 1e9 + 1), (0, 1)], strict=True)))
    report = replace(
        s.report,
        max_error=[2.0],
        tolerance=[1.0],
        met=False,
        leaf_errors=np.linspace(0, 2, s.n_leaves)[:, None],
        stopped=NAMES[0],
        evidence=NAMES[1],
        method=NAMES[1],
    )
    proof = Certificate([2.25], [2.0], [s.domain.low], [0.0], NAMES[0], s.digest(), False, 9)
    return replace(s, report=report, output_names=NAMES[1:2], certificate=proof)


@pytest.mark.parametrize("width", [380, 1200])
def test_the_page_is_ordered_whole_and_inert(browser, hostile, tmp_path, width):
    hostile.to_html(tmp_path / "page.html")
    page = laid_out(browser, (tmp_path / "page.html").read_text("utf-8"), width, tmp_path)
    titles, tops = zip(*page["headings"], strict=True)
    assert titles == ("TOLERANCE MISSED", "Error", "Size", "Cells", "Certificate")
    assert list(tops) == sorted(tops)
    assert set(page["links"]) == {"data:"}
    assert not {"script", "img", "link", "iframe"} & set(page["tags"])
    assert {*NAMES, "2.25"} <= set(page["cells"])
    assert NAMES[1] in page["labels"]
    assert (page["overflow"], page["clipped"]) == (0, [])


def test_the_notebook_card_keeps_names_as_text(browser, hostile, tmp_path):
    card = laid_out(browser, hostile._repr_html_(), 900, tmp_path)
    assert "svg" in card["tags"]
    assert not {"script", "img"} & set(card["tags"])
    assert NAMES[1] in card["cells"]


def test_the_surface_is_painted_the_right_way_up(browser, tmp_path):
    s = random_surrogate(leaves=1)
    s = replace(s, tree=replace(s.tree, coefficients=[[[0, -1, 1]]]))  # highest at the top left
    s.to_html(tmp_path / "page.html")
    browse(
        browser,
        tmp_path / "page.html",
        f"--screenshot={tmp_path / 'page.png'}",
        "--window-size=1200,1300",
    )
    pixels = np.asarray(Image.open(tmp_path / "page.png").convert("RGB"), int)

    def place(colour):
        near = np.abs(pixels - list(bytes.fromhex(colour[1:]))).max(axis=2) < 12
        return np.median(np.argwhere(near), axis=0)

    (low_row, low_column), (high_row, high_column) = map(place, VALUE_COLOURS[1::3])
    assert high_row < low_row - 50
    assert high_column < low_column - 50
