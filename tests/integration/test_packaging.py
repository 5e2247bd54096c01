"""Installed elsewhere, from a wheel and from a git URL, the README's loop and a benchmark run."""

import json
import shutil
import subprocess
import zipfile

import pytest
from helpers import ROOT, code_blocks, python


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_works(source, tmp_path):
    copy, site, elsewhere = tmp_path / "copy", tmp_path / "site", tmp_path / "elsewhere"
    for name in ("rsgd_torch", "benchmarks"):
        shutil.copytree(ROOT / name, copy / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, copy)
    if source == "wheel":
        python("-m", "build", "--wheel", "--no-isolation", cwd=copy)
        (target,) = (copy / "dist").glob("*.whl")
        packed = set(zipfile.ZipFile(target).namelist())
        assert {name.split("/")[0] for name in packed if ".dist-info" not in name} == {"rsgd_torch"}
        modules = {
            path.relative_to(copy).as_posix()
            for top in ("rsgd_torch", "benchmarks")
            for path in (copy / top).rglob("*.*")
        }
        assert {
            name if name.startswith("rsgd") else f"rsgd_torch/{name}" for name in modules
        } <= packed
    else:
        author = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"]
        for command in (["init"], ["add", "."], [*author, "commit", "-m", "all"]):
            subprocess.run(["git", *command], cwd=copy, check=True, capture_output=True)
        target = f"git+{copy.as_uri()}"
    offline = "--no-deps", "--no-index", "--no-build-isolation", "--disable-pip-version-check"
    python("-m", "pip", "install", *offline, "--target", site, target)

    elsewhere.mkdir()
    where = f"import rsgd_torch; assert rsgd_torch.__file__.startswith({str(site)!r})\n"
    command = "import runpy; runpy.run_module('rsgd_torch.benchmarks.pca', run_name='__main__')"
    script = where + code_blocks(ROOT / "README.md")[0] + command
    # The wheel is read-only, as far as root can be kept out. Compiling once is enough.
    for folder in list(site.rglob("__pycache__")):
        shutil.rmtree(folder)
        folder.touch()
    settings = {"PYTHONPATH": str(site), "RSGD_COMPILED": str(int(source == "wheel"))}
    done = python("-c", script, "--dataset=digits", "--steps=20", cwd=elsewhere, **settings)
    assert "Numba" not in done.stderr
    assert bool(list(tmp_path.glob("cache/**/*.nbc"))) == (source == "wheel")
    assert len(json.loads((elsewhere / "results/pca-digits/summary.json").read_text())["runs"]) == 3
