"""Hive partitions: a folder called `country=FR` gives the rows below it that column."""

import re
from collections.abc import Mapping, Sequence
from typing import TypeVar
from urllib.parse import unquote

import pyarrow as pa

from pushsaga_ray.data.read.files import File
from pushsaga_ray.errors import InputError, some
from pushsaga_ray.text import fold

T = TypeVar("T")
Partition = Mapping[str, pa.Array]
"""Each key's value, as an array of one cell."""

_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"
_WHOLE = re.compile(r"-?(0|[1-9][0-9]{0,17})")
_DECIMAL = re.compile(r"-?(0|[1-9][0-9]{0,14})(\.(0|[0-9]*[1-9]))?")


def partitions(files: Sequence[File]) -> list[Partition]:
    """A key has one type for all files. It is text if a number would lose a zero, as 007 would."""
    found = [_pairs(file) for file in files]
    for file, pairs in zip(files, found, strict=True):
        if odd := pairs.keys() ^ found[0].keys():
            raise InputError(
                f"Only one of {files[0].name} and {file.name} lies in a partition of "
                f"{some(sorted(odd))}. Move it, or leave it out with a glob."
            )
    columns = {key: _typed([pairs[key] for pairs in found]) for key in found[0]}
    return [{key: cells.take([i]) for key, cells in columns.items()} for i in range(len(files))]


def with_partition(
    names: Sequence[str], arrays: Sequence[T], partition: Partition, rows: int
) -> tuple[list[str], list[T]]:
    """The keys come first, so that the file's last column stays the label by default. A column
    that the file holds itself is taken from there.
    """
    keys = [key for key in partition if fold(key) not in map(fold, names)]
    at = int(names[0] in ("", "Unnamed: 0"))  # Row names are known by their place.
    cells = [pa.repeat(partition[key][0], rows) for key in keys]
    return [*names[:at], *keys, *names[at:]], [*arrays[:at], *cells, *arrays[at:]]


def _pairs(file: File) -> dict[str, str | None]:
    folders = (name.partition("=") for name in file.relative.split("/")[:-1])
    return {
        unquote(key): None if value in ("", _NO_VALUE) else unquote(value)
        for key, equals, value in folders
        if key and equals
    }


def _typed(texts: list[str | None]) -> pa.Array:
    cells, values = pa.array(texts, pa.string()), [text for text in texts if text]
    if all(map(_WHOLE.fullmatch, values)):
        return cells.cast(pa.int64())
    return cells.cast(pa.float64()) if all(map(_DECIMAL.fullmatch, values)) else cells
