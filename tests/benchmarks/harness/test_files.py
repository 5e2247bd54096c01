"""Outputs are whole or absent, safe in a spreadsheet, and never take an input's place."""

import csv

import numpy as np
import pytest
import torch

from benchmarks import files
from benchmarks.datasets import user_files
from benchmarks.datasets.hints import Hints
from benchmarks.errors import UserError


def test_labels_stay_text_and_numbers_stay_numbers(tmp_path):
    risky = ["=1+1", "+A1", "-2", "@SUM(A1)", "\t=1", "'=1"]
    labels = [*risky, "a-b", 'x,"y"\r=1']
    numbers = torch.linspace(-1, 1, len(labels)) / 3
    files.write_table(tmp_path / "a.csv", {"=name": labels, "x": numbers, "y": numbers.double()})
    with open(tmp_path / "a.csv", newline="") as file:
        names, single, double = zip(*csv.reader(file), strict=True)
    assert list(names) == [f"'{label}" for label in ["=name", *risky]] + labels[-2:]
    assert np.array(single[1:], np.float32).tolist() == numbers.tolist()
    assert list(map(float, double[1:])) == numbers.tolist()


def test_arrays_load_without_pickle(tmp_path):
    files.write_arrays(tmp_path / "a.npz", {"ids": ["é", "b"], "x": torch.eye(2).requires_grad_()})
    with np.load(tmp_path / "a.npz") as stored:
        assert (stored["ids"].tolist(), stored["x"].tolist()) == (["é", "b"], [[1, 0], [0, 1]])


def test_a_failure_names_the_path_and_keeps_the_old_file(tmp_path):
    files.write_atomically(path := tmp_path / "a", "old")
    with pytest.raises(UserError, match=f"{path}: No space"), files.writing(path) as file:
        file.write(b"half")
        raise OSError(28, "No space left on device")
    assert [each.read_text() for each in tmp_path.iterdir()] == ["old"]
    with pytest.raises(UserError, match=f"cannot write {path / 'b'}"):
        files.write_array(path / "b", np.eye(2))


def test_an_input_is_not_overwritten_under_any_name(tmp_path):
    (data := tmp_path / "scores.csv").write_text("1,2\n")
    (tmp_path / "link").symlink_to(tmp_path)
    user_files.read_matrix(tmp_path / "link/scores.csv", Hints(), torch.float32)
    for path in (data, tmp_path / "link/scores.csv", tmp_path / "new/../scores.csv"):
        with pytest.raises(UserError, match="is an input"):
            files.write_table(path, {"a": [1]})
    assert data.read_text() == "1,2\n"
    files.forget_inputs()
    files.write_atomically(data, "new")
    assert data.read_text() == "new"
