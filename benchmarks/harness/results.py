"""The output folder. Each finished run is stored at once, and is reused if asked for again."""

import csv
import hashlib
import io
import json
import zipfile
from collections.abc import Iterable
from dataclasses import MISSING, asdict, fields
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..console import is_first_rank, say
from ..errors import UserError
from ..files import check_outputs, prepare_output, write_atomically
from ..problems.base import Problem
from . import machine, strict_json
from .loop import Record, rehearse, train
from .settings import Settings

FORMAT = 1
# The release in which the rule of `AdaptiveGrowth` last changed. It is in the key of its runs.
ADAPTIVE_RULE = "0.2.0"


class Results:
    """With `keep`, each new run's final parameters are stored beside its record."""

    def __init__(
        self, folder: Path, command: dict[str, Any], fresh: bool = False, keep: bool = False
    ) -> None:
        self.folder, self.command, self.fresh, self.keep = folder, command, fresh, keep
        self.records: list[Record] = []
        if is_first_rank():
            prepare_output(folder)
            prepare_output(folder / "runs")

    def obtain(self, problem: Problem, runs: Iterable[tuple[str, Settings]]) -> list[Record]:
        """Train the named runs that are not stored yet. All are checked before the first starts."""
        runs = list(runs)
        for name, settings in runs:
            try:
                optimizer, _ = settings.optimizer(problem.start(0))
                settings.sampler(problem.size, optimizer)
            except ValueError as error:
                raise UserError(f"{name}: {error}") from None
        if is_first_rank():
            names = ("summary.json", *(f"{name}.csv" for name, _ in runs))
            check_outputs(*(self.folder / name for name in names))
        return [self._obtain(problem, name, settings) for name, settings in runs]

    def _obtain(self, problem: Problem, name: str, settings: Settings) -> Record:
        identity = {**problem.identity, "ranks": machine.world_size()}
        path = self.folder / "runs" / f"{_fingerprint(identity, settings)}.json"
        stored = None if self.fresh or not is_first_rank() else _read(path)
        if stored and self.keep and "parameters" in stored and self._arrays(stored) is None:
            say(f"{self.folder / stored['parameters']} is damaged, so its run is made again.")
            stored = None
        if (record := machine.from_first_rank(stored)) is not None:
            say(f"{name}: {record['status']} earlier (--fresh runs it again)")
        else:
            rehearse(problem, settings)
            params = problem.start(settings.seed)
            record = {
                "format": FORMAT,
                **train(problem, settings, name, True, params),
                "problem": identity,
                "settings": asdict(settings),
                "versions": machine.versions(),
            }
            if self.keep:  # first, so that a record never names a file that is not there
                record["parameters"] = f"runs/{path.stem}.npz"
                self.write(record["parameters"], _npz(params))
            self.write(path.relative_to(self.folder), strict_json.dumps(record))
            say(f"{name}: {record['status']} after {record['train_seconds']:.1f} s")
        record = {"name": name, **record}
        self.records.append(record)
        self.write(f"{name}.csv", _csv(record["history"]))
        self.write_summary(complete=False)
        return record

    def parameters(self, problem: Problem, record: Record) -> list[Tensor] | None:
        """A run's final parameters, laid out as `problem.start` gives them, if they were kept."""
        if "parameters" not in record or (arrays := self._arrays(record)) is None:
            return None
        params = problem.start(record["settings"]["seed"])
        for param, array in zip(params, arrays, strict=True):
            param.detach().copy_(torch.from_numpy(array))
        return params

    def _arrays(self, record: Record) -> list[np.ndarray] | None:
        try:
            with (self.folder / record["parameters"]).open("rb") as file, np.load(file) as stored:
                return list(stored.values())
        except (FileNotFoundError, EOFError, ValueError, zipfile.BadZipFile):
            return None

    def write(self, name: str | Path, content: bytes | str) -> None:
        if is_first_rank():
            write_atomically(self.folder / name, content)

    def write_summary(self, complete: bool = True, **more: Any) -> None:
        runs = [{**record, "history": f"{record['name']}.csv"} for record in self.records]
        for run in runs:
            run.pop("schedule", None)
        summary = {
            "format": FORMAT,
            "complete": complete,
            "settings": self.command,
            "versions": machine.versions(),
            "runs": runs,
            **more,
        }
        self.write("summary.json", strict_json.dumps(summary, indent=1))


def _fingerprint(identity: dict[str, Any], settings: Settings) -> str:
    # Defaults are left out, so that a field added later keeps earlier runs' fingerprints.
    chosen = {
        field.name: getattr(settings, field.name)
        for field in fields(settings)
        if field.default is MISSING or getattr(settings, field.name) != field.default
    }
    if settings.batch == "adaptive":
        chosen["rule"] = ADAPTIVE_RULE
    return hashlib.sha256(json.dumps([identity, chosen], sort_keys=True).encode()).hexdigest()[:20]


def _read(path: Path) -> Record | None:
    try:
        record: Record = json.loads(path.read_bytes())
        version, _ = record["format"], record["history"][-1]
    except FileNotFoundError:
        return None
    except (ValueError, LookupError, TypeError):
        say(f"{path} is damaged, so its run is made again.")
        return None
    if version != FORMAT:
        raise UserError(f"{path} has format {version}: upgrade rsgd-torch, or choose another --out")
    return record


def _npz(params: list[Tensor]) -> bytes:
    content = io.BytesIO()
    np.savez(content, *(param.detach().cpu().numpy() for param in params))
    return content.getvalue()


def _csv(history: list[dict[str, Any]]) -> str:
    text = io.StringIO()
    writer = csv.DictWriter(text, list(history[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows(history)
    return text.getvalue()
