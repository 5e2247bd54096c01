"""WordNet 3.0's nouns as (child, ancestor) pairs. Princeton's terms are in LICENSE, beside this."""

import csv
from collections.abc import Iterable, Iterator
from importlib import resources
from pathlib import Path

import torch

from ...errors import UserError
from ..download import DataFolder, Source, checked_name, member, reading
from ..types import Pairs

NAMES = ("mammals", "nouns")
SOURCE = Source(
    "wordnet",
    "wordnet.zip",
    ("https://raw.githubusercontent.com/nltk/nltk_data/gh-pages/packages/corpora/wordnet.zip",),
    "sha256:cbda5ea6eef7f36a97a43d4a75f85e07fccbb4f23657d27b4ccbc93e2646ab59",
    "WordNet 3.0 is by Princeton University, and free to use with its licence.",
)
MAX_CLOSURE = 10**7

_NOUN_PAIRS = 743_241
_UPWARD = ("@", "@i")  # is a kind of; is an instance of


def mammals() -> Pairs:
    text = resources.files(__package__).joinpath("mammal_closure.csv").read_text("utf-8")
    _, *rows = csv.reader(text.splitlines())
    return _numbered("mammals", rows)


def nouns(folder: DataFolder) -> Pairs:
    with reading(path := _find(folder, "index.noun"), IndexError):
        senses = _senses(_records(path, "index.noun"))
    with reading(path := _find(folder, "data.noun"), LookupError):
        pairs = closure(_numbered("nouns", _links(_records(path, "data.noun"), senses)))
    return pairs._replace(name=checked_name("nouns", len(pairs.first), _NOUN_PAIRS, "pairs"))


def glosses(folder: DataFolder) -> list[tuple[str, int]]:
    """Each noun as "word: gloss", with its class: one of WordNet's 26 files, numbered from 0."""
    with reading(path := _find(folder, "data.noun"), LookupError):
        return [
            (f"{word.replace('_', ' ')}: {' '.join(rest[rest.index('|') + 1 :])}", int(file) - 3)
            for _, file, _, _, word, *rest in _records(path, "data.noun")
        ]


def closure(pairs: Pairs) -> Pairs:
    """Pair each child with its ancestors' ancestors too."""
    parents: list[set[int]] = [set() for _ in pairs.ids]
    for child, parent in zip(pairs.first.tolist(), pairs.second.tolist(), strict=True):
        parents[child].add(parent)
    counts, ancestors = [], []
    for child, level in enumerate(parents):
        found = {child}
        while level := level - found:
            found |= level
            level = set().union(*(parents[each] for each in level))
        counts.append(len(found) - 1)
        ancestors += sorted(found - {child})
        if len(ancestors) > MAX_CLOSURE:
            raise UserError(
                f"the closure of {pairs.name} passes the limit of {MAX_CLOSURE:,} pairs, as a "
                "network with cycles soon does: leave out --closure"
            )
    children = torch.repeat_interleave(torch.tensor(counts))
    return pairs._replace(first=children, second=torch.tensor(ancestors, dtype=torch.int64))


def _find(folder: DataFolder, name: str) -> Path:
    return folder.find(f"wordnet/{name}") or folder.fetch(SOURCE)


def _records(path: Path, name: str) -> Iterator[list[str]]:
    """The fields of each line, but for the licence at the top, which is indented."""
    content = member(path, name) if path.suffix == ".zip" else path.read_bytes()
    return (line.split() for line in content.decode().splitlines() if line[:1].strip())


def _senses(index: Iterable[list[str]]) -> dict[tuple[str, str], int]:
    """Which sense of a word each synset is. A record ends with the offsets of the word's senses."""
    return {
        (fields[0], offset): sense
        for fields in index
        for sense, offset in enumerate(fields[-int(fields[2]) :], 1)
    }


def _links(data: Iterable[list[str]], senses: dict[tuple[str, str], int]) -> list[list[str]]:
    """Each synset with its parents, under names such as dog.n.01."""
    names, links = {}, []
    for offset, _, _, words, word, *rest in data:
        names[offset] = f"{word.lower()}.n.{senses[word.lower(), offset]:02d}"
        count, *pointers = rest[2 * int(words, 16) - 1 :]
        for start in range(0, 4 * int(count), 4):
            if pointers[start] in _UPWARD:
                links.append((offset, pointers[start + 1]))
    if not links:
        raise ValueError("it holds no synsets")
    return [[names[child], names[parent]] for child, parent in links]


def _numbered(name: str, rows: list[list[str]]) -> Pairs:
    ids = sorted({each for row in rows for each in row})
    places = {each: place for place, each in enumerate(ids)}
    first, second = torch.tensor([[places[each] for each in row] for row in rows]).T
    return Pairs(name, ids, first, second)
