"""From whatever the user gave as data to tables."""

import glob
import zipfile
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pushsaga_ray.data import images
from pushsaga_ray.data.columns import ReadOptions, from_arrow, from_frame
from pushsaga_ray.data.delimited import read_delimited
from pushsaga_ray.data.in_memory import from_arrays, from_dataset
from pushsaga_ray.data.libsvm import is_libsvm, read_libsvm
from pushsaga_ray.data.table import Table
from pushsaga_ray.errors import InputError, unknown
from pushsaga_ray.text import natural_key, open_bytes, stem, suffix

Split = tuple[Table, Table | None]
"""The training rows, and the test rows if the source has any."""


def is_named(source: Any) -> bool:
    return isinstance(source, str) and source.strip().lower() in images.NAMES


def read(source: Any, options: ReadOptions) -> Split:
    if is_named(source):
        return images.read_named(source.strip().lower())
    if isinstance(source, str) and not source.strip():
        raise InputError("The name of the data is empty. Give a data set, a file or a folder.")
    if isinstance(source, str | Path):
        return _read_path(Path(source).expanduser(), options)
    if any(kind.__name__ == "Dataset" for kind in type(source).__mro__):
        return from_dataset(source, options.labelled), None
    if hasattr(source, "iloc"):
        return from_frame(source, "the DataFrame", options), None
    if not options.labelled:
        return from_arrays(source, None, "X"), None
    if isinstance(source, tuple | list) and len(source) in (2, 4) and source[1] is not None:
        test = from_arrays(source[2], source[3], "the test data") if len(source) == 4 else None
        return from_arrays(source[0], source[1], "the data"), test
    raise InputError(
        "data is a name, a path, (X, y), (X, y, X_test, y_test), a DataFrame or a torch Dataset; "
        f"got {type(source).__name__}."
    )


def shard_paths(patterns: str | Sequence[str]) -> dict[str, str]:
    """Each site's name and file. A path without wildcards need not exist on this host."""
    paths: list[Path] = []
    for pattern in [patterns] if isinstance(patterns, str) else patterns:
        path = Path(pattern).expanduser().absolute()
        is_glob = glob.has_magic(pattern) and not path.exists()
        found = glob.glob(str(Path(pattern).expanduser())) if is_glob else [str(path)]
        if not found:
            raise InputError(f"--shards {pattern!r} matches no file.")
        paths += [Path(name).absolute() for name in found]
    paths.sort(key=lambda path: natural_key(str(path)))
    for names in ([stem(path) for path in paths], [path.parent.name for path in paths]):
        if len(set(names)) == len(paths) > 0:
            return dict(zip(names, map(str, paths), strict=True))
    raise InputError("Each shard needs a name of its own: its file's, or else its folder's.")


def _read_path(path: Path, options: ReadOptions) -> Split:
    if path.is_dir():
        return images.read_idx_folder(path)
    if not path.exists() and "*" in str(path):
        raise InputError(f"{path}: no such file. For one file a node, use --shards {str(path)!r}.")
    if not path.exists() and not path.suffix and len(path.parts) == 1:
        raise unknown("data set or file", str(path), images.NAMES)
    with open_bytes(path) as file:
        magic = file.read(4)
    if suffix(path) == ".npz":
        return _read_npz(path, options)
    if magic == b"PAR1" or suffix(path) in (".parquet", ".pq"):
        return _read_parquet(path, options), None
    if magic == b"PK\x03\x04":
        raise InputError(f"{path} is a zip archive or a workbook. Unpack it, or save it as CSV.")
    if suffix(path) not in (".csv", ".tsv") and is_libsvm(path):
        return read_libsvm(path, options), None
    return read_delimited(path, options), None


def _read_npz(path: Path, options: ReadOptions) -> Split:
    try:
        with open_bytes(path) as file, np.load(file) as archive:
            arrays = dict(archive)
    except (ValueError, TypeError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path} is not a .npz of plain arrays: {error}") from None
    has_test = "X_test" in arrays or "y_test" in arrays
    needed = ["X", "y", "X_test", "y_test"][: 2 + 2 * has_test if options.labelled else 1]
    if lacking := [name for name in needed if name not in arrays]:
        raise InputError(f"{path} lacks {lacking[0]}; it holds {', '.join(arrays)}.")

    def table(X: str, y: str) -> Table:
        return from_arrays(arrays[X], arrays[y] if options.labelled else None, f"{path} ({X})")

    return table("X", "y"), table("X_test", "y_test") if len(needed) == 4 else None


def _read_parquet(path: Path, options: ReadOptions) -> Table:
    import pyarrow as pa
    from pyarrow import parquet

    with open_bytes(path) as file:
        content = file.read()
    try:
        arrow = parquet.ParquetFile(pa.BufferReader(content)).read()
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{path} is not a readable Parquet file: {error}") from None
    return from_arrow(arrow, str(path), options)
