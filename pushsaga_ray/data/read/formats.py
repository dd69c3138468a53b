"""The file formats. Each is a function that reads a path, and a row of `FORMATS`."""

import re
import zipfile
import zlib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from pushsaga_ray.data.options import ReadOptions
from pushsaga_ray.data.read.arrow_types import read_with_dictionaries
from pushsaga_ray.data.read.columns import from_typed
from pushsaga_ray.data.read.delimited import read_delimited
from pushsaga_ray.data.read.frames import from_arrow
from pushsaga_ray.data.read.in_memory import from_arrays
from pushsaga_ray.data.read.libraries import file_bytes, reading_with
from pushsaga_ray.data.read.libsvm import is_libsvm, read_libsvm
from pushsaga_ray.data.read.statistical import read_statistical
from pushsaga_ray.data.read.workbooks import read_workbook
from pushsaga_ray.data.table import Split, Table
from pushsaga_ray.errors import InputError, reason, some
from pushsaga_ray.text import open_bytes, open_text, suffix


class Format(NamedTuple):
    name: str
    suffixes: str
    signature: bytes | None
    """A pattern for the first bytes, which counts for more than a suffix."""
    read: Callable[[Path, ReadOptions], Table | Split] | None
    """None for a format that is known only to be named in a message."""


def read_file(path: Path, options: ReadOptions) -> Split:
    with open_bytes(path) as file:
        head = file.read(2000)
    signed = (f for f in FORMATS if f.signature and re.match(f.signature, head, re.S))
    named = (f for f in FORMATS if suffix(path) in f.suffixes.split())
    found = next(signed, None) or next(named, None)
    if found is None:
        read = read_libsvm if is_libsvm(path, options) else read_delimited
        return read(path, options), None
    if found.read is None:
        raise InputError(
            f"{path} is {found.name}, a format that is not read. These are: "
            f"{some((f.name for f in FORMATS if f.read), 20)} and LIBSVM."
        )
    tables = found.read(path, options)
    return (tables, None) if isinstance(tables, Table) else tables


def _read_npz(path: Path, options: ReadOptions) -> Split:
    try:
        with open_bytes(path) as file, np.load(file) as archive:
            arrays = dict(archive)
    except (ValueError, TypeError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path} is not a .npz of plain arrays: {reason(error)}") from None
    has_test = "X_test" in arrays or "y_test" in arrays
    needed = ["X", "y", "X_test", "y_test"][: 2 + 2 * has_test if options.labelled else 1]
    if lacking := [name for name in needed if name not in arrays]:
        raise InputError(f"{path} lacks {lacking[0]}; it holds {', '.join(arrays)}.")

    def table(X: str, y: str) -> Table:
        labels = arrays[y] if options.labelled else None
        return from_arrays(arrays[X], labels, f"{path} ({X})", options)

    return table("X", "y"), table("X_test", "y_test") if len(needed) == 4 else None


def _read_parquet(path: Path, options: ReadOptions) -> Table:
    with reading_with("pyarrow.parquet", path, "Parquet") as parquet:
        with path.open("rb") as file:
            is_packed = file.read(4) != b"PAR1"
        with pa.BufferReader(file_bytes(path)) if is_packed else pa.OSFile(str(path)) as source:
            arrow = read_with_dictionaries(partial(parquet.ParquetFile, source, pre_buffer=False))
    return from_arrow(arrow, str(path), options)


def _read_feather(path: Path, options: ReadOptions) -> Table:
    with reading_with("pyarrow.feather", path, "Arrow") as feather:
        arrow = feather.read_table(pa.BufferReader(file_bytes(path)))
    return from_arrow(arrow, str(path), options)


def _read_arff(path: Path, options: ReadOptions) -> Table:
    """Through scikit-learn's copy of liac-arff. SciPy's reader knows no strings or sparse rows."""
    with open_text(path, options.code_page_of(path)) as file:
        # The library knows no dates; as strings, they are read as any file's are.
        text = re.sub(
            r"(?im)^(@attribute\s+('.*?'|\".*?\"|\S+)\s+)date\b.*", r"\1string", file.read()
        )
    # It would also cut the fraction off a value that is declared whole.
    text = re.sub(r"(?im)^(@attribute\s.*\s)integer\s*$", r"\1real", text)
    with reading_with("sklearn.externals._arff", path, "ARFF") as arff:
        content = arff.loads(text)
    names, kinds = zip(*content["attributes"], strict=True)
    arrays = [
        _nominal(cells, kind) if isinstance(kind, list) else pa.array(cells)
        for kind, cells in zip(kinds, zip(*content["data"], strict=True), strict=False)
    ]
    return from_typed(str(path), names, arrays, options)


def _nominal(cells: tuple[str | None, ...], declared: list[str]) -> pa.DictionaryArray:
    places = {value: i for i, value in enumerate(declared)}
    indices = pa.array([None if cell is None else places[cell] for cell in cells], pa.int32())
    return pa.DictionaryArray.from_arrays(indices, pa.array(declared, pa.string()), ordered=True)


_WORKBOOK = rb"PK\x03\x04.*(\[Content_Types\]|xl/|opendocument.spreadsheet)|\xd0\xcf\x11\xe0"
_SAS = rb"\0{12}\xc2\xea\x81\x60"
FORMATS = (
    Format("CSV", ".csv .tsv", None, read_delimited),
    Format("Parquet", ".parquet .pq", rb"PAR1\x15", _read_parquet),
    Format("Arrow", ".arrow .feather", rb"ARROW1\0", _read_feather),
    Format(".npz", ".npz", rb"PK\x03\x04.{26}\w+\.npy", _read_npz),
    Format("Excel", ".xlsx .xlsm .xlsb .xls .ods", _WORKBOOK, read_workbook),
    Format("Stata", ".dta", rb"<stata_dta>", partial(read_statistical, "read_dta")),
    Format("SPSS", ".sav .zsav", rb"\$FL[23]@", partial(read_statistical, "read_sav")),
    Format("SAS", ".sas7bdat", _SAS, partial(read_statistical, "read_sas7bdat")),
    Format("SAS transport", ".xpt", rb"HEADER RECORD\*", partial(read_statistical, "read_xport")),
    Format("ARFF", ".arff", rb"(?i)(\s|%[^\n]*+)*+@relation\s", _read_arff),
    Format("JSON", ".json .jsonl .ndjson", rb'\s*(\[\s*)?\{\s*"', None),
    Format("XML or HTML", ".xml .html .htm", rb"(?i)\s*<(\?xml|!doctype|html|table)", None),
    Format("HDF5", ".h5 .hdf5 .h5ad .nc", rb"\x89HDF", None),
    Format("a MATLAB file", "", rb"MATLAB \d\.\d MAT", None),
    Format("R data", ".rds .rda .rdata", rb"RD[XA]\d\n", None),
    Format("a pickle", ".pkl .pickle .joblib .pt", None, None),
    Format("a single NumPy array", ".npy", rb"\x93NUMPY", None),
    Format("an SQLite database", ".sqlite", rb"SQLite format", None),
    Format("a PDF", ".pdf", rb"%PDF-", None),
    Format("an archive", ".zip .7z .rar .tar .tgz .zst", rb"PK\x03\x04|7z\xbc|\(\xb5/\xfd", None),
)
