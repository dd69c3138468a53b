"""LIBSVM files. Column i holds index i: the base and the width are settled over all files later."""

import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np
from scipy import sparse

from pushsaga_ray.arrays import Array
from pushsaga_ray.data.cells import CellReader, number_in
from pushsaga_ray.data.columns import ReadOptions
from pushsaga_ray.data.limits import MOST_INDICES
from pushsaga_ray.data.table import Table
from pushsaga_ray.errors import InputError
from pushsaga_ray.text import open_text

_LINE = re.compile(r"([^\s:]++(?!:))?+\s*+(?:qid:\S++\s*+)?+((?:[0-9]++:[^\s:]++\s*+)*+)")
_PAIR = re.compile(r"(^|\s)[0-9]+:[-+.0-9]")


class _Line(NamedTuple):
    number: int
    label: str
    pairs: str


def is_libsvm(path: Path) -> bool:
    with open_text(path) as file:
        lines = [line.partition("#")[0].strip() for line in islice(file, 50)]
    lines = [line for line in lines if line]
    return 2 * sum(bool(_PAIR.search(line)) for line in lines) > len(lines)


def read_libsvm(path: Path, options: ReadOptions) -> Table:
    numbers, labels, counts, indices, values = [], [], [], [], []
    with open_text(path) as file:
        lines = _lines(file, path)
        while chunk := list(islice(lines, 2000)):
            pairs = _pairs(chunk, path)
            indices.append(np.minimum(pairs[::2], MOST_INDICES + 1).astype(np.int32))
            values.append(pairs[1::2].copy())
            numbers += [line.number for line in chunk]
            labels += [line.label for line in chunk]
            counts += [line.pairs.count(":") for line in chunk]
    if not sum(counts):
        raise InputError(f"{path} holds no index:value pair.")
    if options.labelled and not all(labels):
        raise InputError(f"{path}, line {numbers[labels.index('')]} has no label.")
    starts, columns = np.r_[0, np.cumsum(counts)], np.concatenate(indices)

    def refuse(entry: np.intp, fault: str) -> InputError:
        line = numbers[np.searchsorted(starts, entry, "right") - 1]
        return InputError(f"{path}, line {line}: {fault}.")

    if columns.max() > MOST_INDICES:
        raise refuse(columns.argmax(), f"an index is past the limit of {MOST_INDICES:,}")
    starts = starts.astype(sparse.get_index_dtype(maxval=starts[-1]))  # or both become 64-bit
    A = sparse.csr_array((np.concatenate(values), columns, starts))
    A.sort_indices()
    twice = np.setdiff1d(np.flatnonzero(A.indices[1:] == A.indices[:-1]) + 1, starts)
    if len(twice):
        raise refuse(twice[0], f"the index {A.indices[twice[0]]} occurs twice")
    column = CellReader(str(path), ",", options.missing).column(labels, numbers)
    return Table(str(path), "libsvm", np.array(numbers), column, A, unit="line")


def _lines(file: IO[str], path: Path) -> Iterator[_Line]:
    for number, line in enumerate(file, 1):
        if text := line.partition("#")[0].strip().strip("\x1a"):
            parts = _LINE.fullmatch(text)
            if not parts or "," in (parts[1] or ""):
                raise InputError(
                    f"{path}, line {number}: expected one label and then index:value pairs; "
                    f"got {text[:60]!r}."
                )
            yield _Line(number, parts[1] or "", parts[2])


def _pairs(chunk: list[_Line], path: Path) -> Array:
    """index, value, index, value, ..."""
    try:
        return np.array(" ".join(line.pairs for line in chunk).replace(":", " ").split(), float)
    except ValueError:
        line, word = next(
            (line.number, word)
            for line in chunk
            for word in line.pairs.replace(":", " ").split()
            if number_in(word) is None or not word.isascii() or "," in word
        )
        raise InputError(f"{path}, line {line}: {word!r} is not a number like 0.5.") from None
