"""The rating data sets."""

import io
from typing import NamedTuple

import numpy as np
import torch
import xlrd

from .download import DataFolder, Source, checked_name, member, reading
from .types import Counted, Ratings

NAMES = ("ml-1m", "ml-100k", "jester", "synthetic")


class MovieLens(NamedTuple):
    source: Source
    file: str
    ratings: int


def _grouplens(name: str, sha256: str) -> Source:
    return Source(
        name,
        f"{name}.zip",
        (f"https://files.grouplens.org/datasets/movielens/{name}.zip",),
        f"sha256:{sha256}",
        "MovieLens is by GroupLens, for research use, and may not be redistributed.",
    )


MOVIELENS = {
    "ml-1m": MovieLens(
        _grouplens("ml-1m", "a6898adb50b9ca05aa231689da44c217cb524e7ebd39d264c56e2832f2c54e20"),
        "ratings.dat",
        1_000_209,
    ),
    "ml-100k": MovieLens(
        _grouplens("ml-100k", "50d2a982c66986937beb9ffb3aa76efe955bf3d5c6b761f4e3a7cd717c6a3229"),
        "u.data",
        100_000,
    ),
}
JESTER = Source(
    "jester",
    "jester_dataset_1_1.zip",
    (
        "https://eigentaste.berkeley.edu/dataset/archive/jester_dataset_1_1.zip",
        "https://raw.githubusercontent.com/BerkeleyAutomation/Jester-Frontend/"
        "4449c6e7f4a8d3644308f5c5edc7e11404ea808b/dataset/jester_dataset_1_1.zip",
    ),
    "sha256:cb7841756ded125b15f3d95c9f8241224065e96354c132a46ae4214deeab7615",
    "Jester is by Goldberg, Roeder, Gupta and Perkins, for research use with credit.",
)
_JESTER_USERS = 24_983
_JESTER_UNRATED = 99


def load(name: str, folder: DataFolder, rank: int) -> Ratings:
    if name == "synthetic":
        return synthetic((2000, 500), per_sample=min(500, 6 * rank), rank=min(rank, 500))
    return jester(folder) if name == "jester" else movielens(name, folder)


def movielens(name: str, folder: DataFolder) -> Ratings:
    """A sample is a movie id, rated or not. Ratings are divided by 5."""
    source, file, expected = MOVIELENS[name]
    path = folder.find(f"{name}/{file}", f"{name}/{name}/{file}") or folder.fetch(source)
    with reading(path):
        content = member(path, file) if path.suffix == ".zip" else path.read_bytes()
        if not content.strip():
            raise ValueError("it is empty")
        text = io.StringIO(content.decode("utf-8-sig").replace("::", "\t"), newline=None)
        entries = np.loadtxt(text, dtype=np.int64, usecols=(0, 1, 2), ndmin=2)
        if entries.min() < 1 or entries[:, 2].max() > 5:
            raise ValueError("an id is below 1, or a rating is outside 1 to 5")
    users, movies, stars = torch.from_numpy(entries).T
    name = checked_name(name, len(stars), expected, "ratings")
    shape = int(movies.max()), int(users.max())
    data = Ratings(name, shape, movies - 1, users - 1, stars.double() / 5, scale=5)
    return _with_ids(data, "items").ordered()


def jester(folder: DataFolder) -> Ratings:
    """A sample is a user. Ratings run from −10 to 10, and 0 is a real one."""
    path = folder.find("jester/jester-data-1.xls") or folder.fetch(JESTER)
    with reading(path, xlrd.XLRDError, xlrd.compdoc.CompDocError, IndexError):
        content = member(path, ".xls") if path.suffix == ".zip" else path.read_bytes()
        sheet = xlrd.open_workbook(file_contents=content).sheet_by_index(0)
        rows = [sheet.row_values(row, 1) for row in range(sheet.nrows)]  # after the count
        dense = torch.from_numpy(np.array(rows, dtype=np.float64))
    users, jokes = (dense != _JESTER_UNRATED).nonzero().T
    name = checked_name("jester", len(dense), _JESTER_USERS, "users")
    shape = len(dense), dense.shape[1]
    return _with_ids(Ratings(name, shape, users, jokes, dense[users, jokes]), "users")


def synthetic(shape: tuple[int, int], per_sample: int, rank: int) -> Ratings:
    """An exact rank-`rank` matrix with entries of variance 1, the same on every call."""
    count, dimension = shape
    generator = torch.Generator().manual_seed(0)
    # Uniform places; the few that are drawn twice are kept once.
    places = torch.randint(count * dimension, (count * per_sample,), generator=generator).unique()
    samples, columns = places // dimension, places % dimension
    basis = torch.randn(rank, dimension, dtype=torch.float64, generator=generator)
    mixtures = torch.randn(rank, count, dtype=torch.float64, generator=generator) / rank**0.5
    values = torch.zeros(len(places), dtype=torch.float64)
    for direction, amounts in zip(basis, mixtures, strict=True):
        values.addcmul_(direction[columns], amounts[samples])
    answer = torch.linalg.qr(basis.T).Q
    return _with_ids(Ratings("synthetic", shape, samples, columns, values, answer=answer), "items")


def _with_ids(data: Ratings, samples: str) -> Ratings:
    """All these data sets count their users and items from 1."""
    users, items = data.shape if samples == "users" else data.shape[::-1]
    return data._replace(user_ids=Counted(users), item_ids=Counted(items), samples_are=samples)
