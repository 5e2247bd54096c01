"""Rows of text, held in about the file's own size and handed out a block at a time."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

_CELLS_AT_ONCE = 2**16

Block = tuple[np.ndarray, pa.ListArray]  # each row's line number, and its cells


class Row(NamedTuple):
    line: int
    cells: list[str]

    def filled(self) -> list[str]:
        """The cells up to the last filled one."""
        return self.cells[: max(place for place, cell in enumerate(self.cells, 1) if cell)]

    def shown(self) -> str:
        return repr(" ".join(filter(None, self.cells))[:50])


class _Packed(NamedTuple):
    """Arrow would spend four bytes on every cell's offset: twice the size of a short cell."""

    rows: range
    text: np.ndarray
    lengths: np.ndarray

    def unpack(self) -> pa.StringArray:
        """The cells, and a blank one after them."""
        starts = offsets(np.append(self.lengths, np.uint8(0)))
        buffers = pa.py_buffer(starts), pa.py_buffer(self.text)
        return pa.StringArray.from_buffers(len(starts) - 1, *buffers)


class Cells:
    """The rows that hold something, trimmed of spaces.

    For each, `counts` has its number of cells, and `extents` the number up to the last filled one.
    """

    def __init__(self, blocks: Iterable[Block]) -> None:
        self._blocks: list[_Packed] = []
        self.empty = size = line = 0
        steps, counts, extents = ([np.zeros(0, np.uint8)] for _ in range(3))
        for lines, rows in blocks:
            cells = pc.utf8_trim_whitespace(rows.flatten())
            lengths, count = pc.binary_length(cells).to_numpy(), rows.value_lengths().to_numpy()
            ends = offsets(count)
            last_filled = np.zeros(len(cells) + 1, np.int32)
            last_filled[1:] = np.arange(1, len(cells) + 1, dtype=np.int32) * (lengths > 0)
            extent = np.maximum.accumulate(last_filled)[ends[1:]] - ends[:-1]
            kept = extent > 0
            self.empty += int((~kept).sum())
            if kept.any():
                text = np.frombuffer(cells.buffers()[2], np.uint8, lengths.sum()).copy()
                place = range(size, size := size + int(kept.sum()))
                self._blocks.append(_Packed(place, text, _small(lengths[kept.repeat(count)])))
                steps.append(_small(np.diff(lines[kept], prepend=line)))
                counts.append(_small(count[kept]))
                extents.append(_small(extent[kept]))
                line = lines[kept][-1]
        self._steps, self.counts, self.extents = map(np.concatenate, (steps, counts, extents))

    def __len__(self) -> int:
        return len(self._steps)

    def line(self, row: int) -> int:
        return int(self._steps[: row + 1].sum())

    def rows(self, wanted: range) -> list[Row]:
        return [
            Row(self.line(row), cells[start:stop].to_pylist())
            for rows, cells, starts in self._within(wanted)
            for row, start, stop in zip(rows, starts[:-1], starts[1:], strict=True)
        ]

    def take(self, wanted: range, columns: Sequence[int]) -> Iterator[pa.StringArray]:
        """These columns' cells, row after row. Those past a row's end are blank."""
        for _, cells, starts in self._within(wanted):
            step = max(1, _CELLS_AT_ONCE // len(columns))
            for first in range(0, len(starts) - 1, step):
                bounds = starts[first : first + step + 1, None]
                places = bounds[:-1] + np.array(columns, np.int32)
                places[places >= bounds[1:]] = len(cells) - 1
                yield cells.take(places.ravel())

    def release(self) -> None:
        """Free the text. Line numbers stay."""
        self._blocks.clear()
        pa.default_memory_pool().release_unused()

    def _within(self, wanted: range) -> Iterator[tuple[range, pa.StringArray, np.ndarray]]:
        for block in self._blocks:
            first, stop = block.rows.start, block.rows.stop
            if rows := range(max(wanted.start, first), min(wanted.stop, stop)):
                starts = offsets(self.counts[first : rows.stop])
                yield rows, block.unpack(), starts[rows.start - first :]


class Texts(Sequence[str]):
    """Labels or ids, without a Python object for each."""

    def __init__(self, array: pa.Array | pa.ChunkedArray) -> None:
        self._array = array

    def __len__(self) -> int:
        return len(self._array)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return self._array[index].to_pylist()
        return self._array[int(index)].as_py()

    def __iter__(self) -> Iterator[str]:
        for start in range(0, len(self), 2**14):
            yield from self[start : start + 2**14]


def each(function: Callable[[str], Any], cells: pa.StringArray, dtype: type) -> np.ndarray:
    """`function` of every cell, called once for each distinct one."""
    coded = cells.dictionary_encode()
    results: np.ndarray = np.array(list(map(function, coded.dictionary.to_pylist())), dtype)
    return results[coded.indices.to_numpy()]


def offsets(lengths: np.ndarray) -> np.ndarray:
    result = np.zeros(len(lengths) + 1, np.int32)
    np.cumsum(lengths, dtype=np.int32, out=result[1:])
    return result


def _small(counts: np.ndarray) -> np.ndarray:
    return counts.astype(np.min_scalar_type(counts.max()))
