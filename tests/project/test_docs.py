"""The manual's examples run, and its reference is complete. `scripts/manual` checks its links."""

import dataclasses
import inspect
import re
import runpy
from pathlib import Path

import pytest
import torch

import torch_qpronto as qp

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FENCED = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def read(page):
    return page.read_text(encoding="utf-8")


def program(page):
    """The page's Python blocks, each on the lines that it has in the page."""
    text, code = read(page), ""
    for block in FENCED.finditer(text):
        if block[1] == "python":
            code += "\n" * (text.count("\n", 0, block.start(2)) - code.count("\n")) + block[2]
    return code


@pytest.mark.parametrize("page", list(filter(program, PAGES)), ids=lambda page: page.name)
def test_python_blocks_run_in_order(page, tmp_path, monkeypatch):
    script = tmp_path / f"{page.stem}_page.py"
    script.write_text(program(page), encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    dtype = torch.get_default_dtype()
    with torch.random.fork_rng(devices=[]):
        runpy.run_path(str(script), run_name="__main__")
    assert torch.get_default_dtype() == dtype


def test_the_readme_links_to_every_page_and_to_nothing_missing():
    links = re.findall(r"\]\((?![a-z]+:)([^)#\s]+)", FENCED.sub("", read(PAGES[0])))
    linked = {ROOT / link for link in links}
    assert all(path.exists() for path in linked) and linked >= set(PAGES[1:])


def test_the_reference_has_every_public_name():
    reference = "".join(map(read, (ROOT / "docs" / "reference").glob("*.md")))
    names = {*qp.__all__, *(f"devices.{name}" for name in qp.devices.__all__), "nn.OptimalPulse"}
    assert names - {"devices", "nn"} <= set(re.findall(r"::: torch_qpronto\.(\S+)", reference))


@pytest.mark.parametrize(
    ("documented", "names"),
    [
        (qp.Status, qp.Status.__members__),
        (qp.Record, [field.name for field in dataclasses.fields(qp.Record)]),
        (qp.Problem, inspect.signature(qp.Problem.__init__).parameters.keys() - {"self"}),
        (qp.solve, inspect.signature(qp.solve).parameters.keys() - {"unknown"}),
    ],
)
def test_a_docstring_explains_every_entry(documented, names):
    assert set(names) <= set(re.findall(r"^ +(\w+): ", documented.__doc__, re.MULTILINE))
