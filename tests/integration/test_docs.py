"""Every code block and notebook runs, and every link and flag that the manual names exists."""

import importlib
import math
import re
import shlex

import matplotlib.pyplot as plt
import nbformat
import pytest
from helpers import ROOT, code_blocks, orthonormality_error, python

import rsgd_torch
from benchmarks.harness import flags

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


# A right program gets no warning.
strict = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
# The sixth downloads a model, so its own test runs it on a tiny one.
NOTEBOOKS = sorted((ROOT / "notebooks").glob("[1-5]-*.ipynb"))
# test_frameworks.py runs the trainers' page.
RUNNABLE = [page for page in PAGES if code_blocks(page) and page.stem != "trainers"]


@strict
@pytest.mark.parametrize("page", RUNNABLE, ids=lambda page: page.name)
def test_a_pages_python_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(code_blocks(page)), {})


def test_the_readmes_first_example_prints_a_result_and_nothing_else():
    done = python("-c", code_blocks(ROOT / "README.md")[0])
    assert not done.stderr
    accuracy, steps, constant = map(int, re.findall(r"\d+", done.stdout))
    assert accuracy > 85
    assert steps < 0.56 * constant and constant == 10 * math.ceil(10_000 / 128)


def test_the_readmes_loop_is_the_timed_one_and_finds_the_principal_subspace():
    code = code_blocks(ROOT / "README.md")[1]
    timed = (ROOT / "benchmarks/studies/speed/user_loop.py").read_text()
    assert timed[timed.index("def pca") :] in code
    exec(code, names := {})
    basis, data = names["basis"], names["data"]
    best = data.svd().S[: basis.shape[1]].square().sum()
    assert (data @ basis).square().sum() > 0.999 * best
    assert orthonormality_error(basis) < 1e-5


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_commands_parse_and_its_links_lead_somewhere(page, monkeypatch):
    text = page.read_text().replace("\\\n", "")
    monkeypatch.setattr(flags, "execute", lambda parser, _, argv: parser.parse_args(argv))
    for module, arguments in re.findall(r"-m (?:rsgd_torch\.)?(benchmarks\.\w+)([^`#|\n]*)", text):
        assert importlib.import_module(module).main(shlex.split(arguments))
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        linked = page.parent / (target or page.name)
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings]


def test_the_public_names_are_the_documented_ones():
    text = (ROOT / "README.md").read_text() + (ROOT / "docs/schedules.md").read_text()
    assert [
        name for name in rsgd_torch.__all__ + rsgd_torch.theory.__all__ if name not in text
    ] == []


@strict
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda p: p.stem)
def test_a_notebook_runs_and_is_stored_with_its_plots(path, tmp_path, monkeypatch):
    cells = [cell for cell in nbformat.read(path, as_version=4).cells if cell.cell_type == "code"]
    stored = [output for cell in cells for output in cell.outputs]
    drawn = []

    def show():
        drawn.extend(plt.get_fignums())
        plt.close("all")

    plt.switch_backend("agg")
    monkeypatch.setattr(plt, "show", show)
    monkeypatch.chdir(tmp_path)
    exec("\n".join(cell.source for cell in cells), {})  # a kernel would take seconds to start
    show()
    assert len(drawn) == sum("image/png" in output.get("data", {}) for output in stored) > 0
    assert not [output for output in stored if output.get("name") == "stderr"]
