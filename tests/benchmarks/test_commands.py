"""The commands from the outside: their flags, their output, and being interrupted."""

import csv
import json
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import torch
from helpers import ROOT, environment, torchrun

from benchmarks import classifier, lrmc, pca, speed, sphere
from benchmarks.files import write_atomically
from benchmarks.harness import machine, results

DIGITS = "--dataset", "digits", "--steps", 30
SMALL = [(pca, "digits"), (lrmc, "synthetic"), (sphere, "90x5")]


def summary(folder):
    return json.loads((folder / "summary.json").read_text(), parse_constant=pytest.fail)


def run(command, folder, *flags):
    assert command.main([*map(str, flags), "--out", str(folder)]) == 0
    return summary(folder)["runs"]


def test_the_comparison_shows_the_papers_point(tmp_path):
    small, large, increasing = run(
        pca, tmp_path, "--dataset", "digits", "--steps", 1500, "--lr", 0.08
    )
    assert increasing["final_grad_norm"] < small["final_grad_norm"] / 4
    assert increasing["final_grad_norm"] < 1.5 * large["final_grad_norm"]
    assert increasing["sfo"] == 300 * (9 + 27 + 81 + 243 + 729) < large["sfo"] / 3
    assert 0 < increasing["gap"] < 1e-3
    history = list(csv.DictReader((tmp_path / increasing["history"]).read_text().splitlines()))
    assert (history[0]["step"], history[-1]["step"]) == ("0", "1500")
    assert float(history[-1]["loss"]) == increasing["final_loss"]
    assert (tmp_path / "grad_norm.png").read_bytes().startswith(b"\x89PNG")


def test_flags_reach_the_schedules(tmp_path):
    flags = (
        "--dataset 50x4 --steps 6 --batch polynomial --batch-size 2 --slope 1 --power 3 --every 2"
    )
    flags += " --lr 0.4 --decay constant --warmup exponential --warmup-steps 3 --warmup-growth 2"
    (record,) = run(sphere, tmp_path, *flags.split())
    history = list(csv.DictReader((tmp_path / record["history"]).read_text().splitlines()))[1:]
    assert [int(row["batch_size"]) for row in history] == [8, 8, 27, 27, 64, 64]
    assert [float(row["lr"]) for row in history] == [0.1, 0.2, 0.4, 0.4, 0.4, 0.4]


def test_completion_recovers_the_synthetic_answer(tmp_path):
    flags = (
        "--dataset synthetic --batch exponential --batch-size 40 --growth 1.5 --steps 900 --lr 0.06"
    )
    (record,) = run(lrmc, tmp_path, *flags.split(), "--holdout")
    assert record["subspace_distance"] < 1e-2
    assert record["holdout_rmse"] < 1e-2 < 0.9 < record["holdout_rmse_of_mean"]


def test_the_classifier_compares_at_equal_cost(tmp_path):
    runs = run(classifier, tmp_path, "--dataset", "digits", "--batch-size", 8, "--seeds", 1)
    assert [record["sfo"] for record in runs] == pytest.approx([14_370] * 4, rel=0.01)
    assert runs[-1]["final_test_accuracy"] > 0.9


def test_a_run_is_reused_only_for_the_same_settings_and_data(tmp_path, monkeypatch):
    trained, train = [], results.train
    monkeypatch.setattr(results, "train", lambda *args: trained.append(args) or train(*args))
    monkeypatch.setattr("benchmarks.harness.plots.draw", lambda *args: b"")
    np.save(tmp_path / "a.npy", np.eye(6))
    flags = "--data", tmp_path / "a.npy", "--batch", "constant", "--steps", 3, "--rank", 2
    first = run(pca, tmp_path, *flags)
    for change in ("--seed 1", "--lr 0.3", "--rank 3", "--dtype float64", "--decay constant"):
        run(pca, tmp_path, *flags, *change.split())
    assert run(pca, tmp_path, *flags) == first
    assert len(trained) == 6
    run(pca, tmp_path, *flags, "--fresh")
    for stored in (tmp_path / "runs").iterdir():
        stored.write_text('{"format": 1')
    run(pca, tmp_path, *flags)
    np.save(tmp_path / "a.npy", np.eye(6)[::-1])
    run(pca, tmp_path, *flags)
    assert len(trained) == 9


@pytest.mark.parametrize("command, dataset", SMALL)
def test_a_run_that_meets_nan_is_reported_and_the_others_go_on(
    command, dataset, tmp_path, monkeypatch
):
    once = iter([torch.nan])
    monkeypatch.setattr(machine, "average_gradients", lambda ps: ps[0].grad.mul_(next(once, 1)))
    runs = run(command, tmp_path, "--dataset", dataset, "--steps", 10)
    assert [record["status"] for record in runs] == ["diverged", "finished", "finished"]
    assert runs[0]["final_loss"] is None


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_rounding_at_full_rank_is_not_divergence(dtype, tmp_path):
    np.save(tmp_path / "a.npy", 1e5 * torch.randn(50, 6).numpy())
    runs = run(
        pca, tmp_path, "--data", tmp_path / "a.npy", "--rank=6", "--steps=9", "--dtype", dtype
    )
    assert [(record["status"], record["final_loss"]) for record in runs] == [("finished", 0)] * 3


def test_a_rate_far_too_high_is_reported_as_diverged(tmp_path, capsys):
    runs = run(pca, tmp_path, *DIGITS, "--lr", 9e37)
    assert [record["status"] for record in runs] == ["diverged"] * 3
    assert capsys.readouterr().out.count("(diverged)") == 3


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
def test_an_interrupted_command_keeps_its_finished_runs(stop, tmp_path, capsys):
    flags = ["--dataset=4000x500", "--steps=250", "--batch-size=30", f"--out={tmp_path}"]
    command = [sys.executable, "-m", "benchmarks.sphere", *flags]
    restore = {"preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)}
    with subprocess.Popen(
        command, cwd=ROOT, env=environment(), stderr=subprocess.PIPE, **restore
    ) as process:
        while not (tmp_path / "summary.json").exists() and process.poll() is None:
            time.sleep(0.01)
        process.send_signal(stop)
        assert b"Traceback" not in process.communicate()[1]
    kept = summary(tmp_path)
    assert not kept["complete"]
    assert sphere.main(flags) == 0
    assert summary(tmp_path)["complete"]
    assert summary(tmp_path)["runs"][0] == kept["runs"][0]
    assert list(tmp_path.rglob("*.partial")) == []


def test_a_failed_write_keeps_the_old_file(tmp_path):
    write_atomically(tmp_path / "a", "old")
    with pytest.raises(UnicodeEncodeError):
        write_atomically(tmp_path / "a", "\ud800")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_torchrun_gives_one_processs_result_and_writes_it_once(tmp_path):
    flags = *DIGITS, "--dtype", "float64", "--micro-batch-size", 50
    printed = torchrun("-m", "benchmarks.pca", *flags, "--out", tmp_path / "two").stdout
    assert printed.count("Results and plots are in") == 1
    for one, two in zip(
        run(pca, tmp_path / "one", *flags), summary(tmp_path / "two")["runs"], strict=True
    ):
        assert (two["problem"]["ranks"], two["sfo"]) == (2, one["sfo"])
        assert two["final_loss"] == pytest.approx(one["final_loss"], rel=1e-10)


@pytest.mark.parametrize(
    "flags, message",
    [
        ("--device cuda:99", "use --device cpu"),
        ("--device gpu", "names no device"),
        ("--rank 65", "--rank 64 or less"),
        ("--every 1", "max_batch_size"),
        ("--warmup-steps 31", "warmup_steps"),
        (f"--out {ROOT}/LICENSE/x", "writable folder"),
    ],
)
def test_a_mistake_gets_one_line(flags, message, tmp_path, capsys):
    assert pca.main([*map(str, DIGITS), "--out", str(tmp_path), *flags.split()]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert list(tmp_path.iterdir()) == []


def test_the_clock_waits_for_a_gpu(monkeypatch):
    waited = []
    monkeypatch.setattr(torch.cuda, "synchronize", waited.append)
    machine.now(torch.device("cpu")), machine.now(torch.device("cuda:1"))
    assert waited == [torch.device("cuda:1")]


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize("command, dataset", SMALL)
def test_a_gpu_gives_the_cpus_result(command, dataset, tmp_path):
    flags = "--dataset", dataset, "--steps", 10, "--dtype", "float64", "--device"
    here, there = (
        [r["final_loss"] for r in run(command, tmp_path, *flags, d)] for d in ("cpu", "cuda")
    )
    assert there == pytest.approx(here)


def test_speed_prints_every_table(tmp_path, capsys, monkeypatch):
    for module in ("pca", "completion", "sampler"):  # starting a process is slow
        monkeypatch.setattr(
            f"benchmarks.timing.{module}.in_new_process", lambda job, *args: job(*args)
        )
    assert speed.main(["--quick", "--out", str(tmp_path)]) == 0
    printed = capsys.readouterr().out
    for name, (title, _) in speed._TABLES.items():
        assert title in printed
        assert json.loads((tmp_path / f"{name}.json").read_text())["rows"]
