"""LIBSVM files. Column i holds index i: the base and the width are settled over all files later."""

import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np
import pyarrow as pa
from scipy import sparse

from pushsaga_ray.arrays import Array
from pushsaga_ray.data.limits import MOST_INDICES
from pushsaga_ray.data.options import ReadOptions
from pushsaga_ray.data.read.arrow import parse_csv, to_numpy
from pushsaga_ray.data.read.cells import CellReader
from pushsaga_ray.data.read.in_memory import require_no_gaps
from pushsaga_ray.data.table import Table
from pushsaga_ray.data.words import number_in
from pushsaga_ray.errors import InputError, detail
from pushsaga_ray.text import open_text

_START = re.compile(r"\s*+([^\s:]++(?!:))?+\s*+(?:qid:\S++\s*+)?+")
_PAIRS = re.compile(r"(?:[0-9]++:[-+.0-9][^\s:;]*+\s*+)++")
_PAIR_A_LINE = bytes.maketrans(b" \t\f\v", b"\n\n\n\n")
_TYPES = {"index": pa.uint64(), "value": pa.float64()}


class _Line(NamedTuple):
    number: int
    label: str
    pairs: str


def is_libsvm(path: Path, options: ReadOptions) -> bool:
    """Most lines are a label and pairs. A table with times of day has a header, or more cells."""
    with open_text(path, options.code_page) as file:
        lines = list(islice(_lines(file), 50))
    fits = [bool(_PAIRS.fullmatch(line.pairs)) for line in lines]
    is_headed = bool(lines) and ":" not in lines[0].pairs and number_in(lines[0].label) is None
    return 2 * sum(fits) > len(lines) and not is_headed


def read_libsvm(path: Path, options: ReadOptions) -> Table:
    numbers, labels, counts, indices, values = [], [], [], [], []
    with open_text(path, options.code_page) as file:
        lines = _lines(file)
        while chunk := list(islice(lines, 2000)):
            index, value = _pairs(chunk, path)
            indices.append(np.minimum(index, MOST_INDICES + 1).astype(np.int32))
            values.append(value.copy())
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
        raise refuse(
            twice[0], detail(f"the index {A.indices[twice[0]]}", "an index") + " occurs twice"
        )
    parsing = {"quote_char": False, "ignore_empty_lines": False}
    content = ("\n".join(labels) + "\n").encode()
    cells = parse_csv(content, {"label": pa.string()}, [""], **parsing)["label"]
    rows = np.array(numbers)
    column = CellReader(str(path), options).column(cells, rows, "", is_label=True, typed=False)
    span = int(columns.min()), A.shape[1]
    table = Table(str(path), "libsvm", rows, column, A, unit="line", indices=span)
    require_no_gaps(table, options)
    return table


def _lines(file: IO[str]) -> Iterator[_Line]:
    for number, line in enumerate(file, 1):
        text = line.partition("#")[0].strip().strip("\x1a")
        if text and (start := _START.match(text)):
            yield _Line(number, start[1] or "", text[start.end() :])


def _pairs(chunk: list[_Line], path: Path) -> tuple[Array, Array]:
    """The indices and the values: with one pair a line, they are a table that Arrow can parse."""
    text = " ".join(line.pairs for line in chunk)
    if not text.isascii():
        text = " ".join(text.split())
    try:
        if not any("," in line.label for line in chunk):
            # The first pair is ours, since Arrow refuses a table without a row.
            content = f"0:0 {text}".encode().translate(_PAIR_A_LINE)
            table = parse_csv(content, _TYPES, [], delimiter=":", quote_char=False)
            return to_numpy(table["index"])[1:], to_numpy(table["value"])[1:]
    except pa.ArrowInvalid:
        pass
    if len(chunk) > 1:
        for line in chunk:
            _pairs([line], path)
    line = chunk[0]
    odd = (pair for pair in line.pairs.split() if not re.fullmatch(r"[0-9]+:[-+.0-9eE]+", pair))
    found = (line.label if "," in line.label else next(odd, line.pairs))[:60]
    raise InputError(
        f"{path}, line {line.number}: expected one label and then index:value pairs such as "
        f"3:0.5; got {detail(repr(found), 'something else')}."
    )
