"""Named columns become a table: one is the label, some are left out, the rest are features."""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa

from pushsaga_ray.arrays import Array
from pushsaga_ray.data.limits import require_few_columns
from pushsaga_ray.data.options import ReadOptions
from pushsaga_ray.data.parallel import each_column
from pushsaga_ray.data.read.arrow import Arrow, is_text
from pushsaga_ray.data.read.cells import CellReader
from pushsaga_ray.data.read.header import LABEL_NAMES
from pushsaga_ray.data.table import Column, Table
from pushsaga_ray.errors import InputError, some, unknown
from pushsaga_ray.text import fold, tidy

_ROW_NAMES = re.compile(r"rownames?|row[._]names|_row|unnamed: 0(\.\d+)*|\.\.\.1")


def from_typed(
    origin: str,
    names: Sequence[str] | None,
    arrays: Sequence[Arrow | Array],
    options: ReadOptions,
    undeclared: Collection[int] = (),
) -> Table:
    """From a source that types its columns, each given as an Arrow or NumPy array.

    `undeclared` lists the dictionaries that stand for plain text.
    """
    require_few_columns(origin, len(arrays))
    if not arrays or not len(arrays[0]):
        raise InputError(f"{origin} has no rows.")
    table = Table(origin, "table", np.arange(1, len(arrays[0]) + 1), has_header=names is not None)
    typed = {i for i, a in enumerate(arrays) if not isinstance(a, np.ndarray) and is_text(a.type)}
    names = names or options.by_position(len(arrays))
    return tabulate(table, names, arrays, typed, options, undeclared=undeclared)


def tabulate(
    table: Table,
    names: Sequence[str],
    arrays: Sequence[Arrow | Array],
    typed: Collection[int],
    options: ReadOptions,
    reader: CellReader | None = None,
    undeclared: Collection[int] = (),
) -> Table:
    """`typed` lists the columns that the source declares as text. A text file has one `reader`."""
    notes: list[str] = []

    def convert(i: int, name: str, is_label: bool = False) -> Column:
        is_nested = not isinstance(array := arrays[i], np.ndarray) and pa.types.is_nested(
            array.type
        )
        if is_nested and options.labelled:
            raise InputError(f"{table.origin}: {name} holds lists. Flatten it, or --drop {name!r}.")
        cells = reader or CellReader(table.origin, options)
        column = cells.column(
            arrays[i], table.lines, name, is_label, i in typed, i not in undeclared
        )
        if reader is None:
            cells.require_one_decimal_mark()
        if options.rules.codes and (levels := levels_of(arrays[i])) is not None:
            # They are read as the cells were, so that both are spelled alike.
            lines = np.arange(len(levels))
            values, index = cells.column(levels, lines, name, is_label, i in typed).distinct()
            column = column._replace(levels=tuple(values[j] for j in index if j >= 0))
        return column._replace(cell_by_cell=True) if options.cell_by_cell else column

    named: dict[str, tuple[int, str]] = {}
    for i, name in enumerate(map(tidy, names)):
        if not name and convert(i, name).empty.all():
            continue
        if i == 0 and name in ("", "Unnamed: 0") and len(arrays) > 2:
            notes.append("the first column has no name, and is left out as row names.")
            continue
        name = name or str(i + 1)
        if fold(name) in named:
            raise InputError(f"{table.origin} has two columns called {name!r}. Rename one.")
        named[fold(name)] = i, name
    order = tuple(name for _, name in named.values())
    dropped = tuple(fold(name) for name in options.drop if named.pop(fold(name), None))
    wanted = set(map(fold, (options.target or "", *options.categorical, *options.expected)))
    for key in list(named) if options.rules.row_names else ():
        if _ROW_NAMES.fullmatch(key) and key not in wanted and not options.has_role(key):
            notes.append(f"the column {named.pop(key)[1]} holds row names, and is left out.")
    if options.labelled:
        free = {key: column for key, column in named.items() if not options.has_role(key)}
        i, target = named.pop(_label_key(table.origin, free, options, notes))
        table = replace(table, target=target, labels=convert(i, target, is_label=True))
    named = {key: c for key, c in named.items() if options.is_feature(key) or options.has_role(key)}
    # One reader has to meet the columns in order, so it gets no threads.
    converted = each_column(lambda at: convert(*at), named.values(), 0 if reader else len(table))
    columns = {name: column for (_, name), column in zip(named.values(), converted, strict=True)}
    if reader is not None:
        reader.require_one_decimal_mark()
    return replace(table, columns=columns, dropped=dropped, order=order).noting(*notes)


def levels_of(cells: object) -> pa.DictionaryArray | None:
    """Each category of an ordered dictionary once, in its order."""
    if not isinstance(cells, pa.Array | pa.ChunkedArray):
        return None
    if not (pa.types.is_dictionary(cells.type) and cells.type.ordered):
        return None
    chunks = cells.chunks if isinstance(cells, pa.ChunkedArray) else [cells]
    values = pa.concat_arrays([chunk.dictionary for chunk in chunks])
    return pa.DictionaryArray.from_arrays(pa.array(range(len(values)), pa.int32()), values)


def _label_key(
    origin: str, named: dict[str, tuple[int, str]], options: ReadOptions, notes: list[str]
) -> str:
    """Beside an offset or weights, a model needs no feature."""
    target = options.target
    if len(named) < (1 if options.roles or options.variables is not None else 2):
        raise InputError(
            f"{origin} needs a label column and at least one more; it has only: "
            f"{some(name for _, name in named.values())}."
        )
    if not target:
        if usual := [key for key in LABEL_NAMES if key in named]:
            return usual[0]
        key = list(named)[-1]
        notes.append(f"the last column, {named[key][1]}, is the label (see --target).")
        return key
    if fold(target) in named:
        return fold(target)
    if all(key.isdigit() for key in named):
        raise InputError(
            f"{origin} has no header, so no column is called {target!r}. Add the header, "
            "or give --target as a column's number, from 1."
        )
    raise InputError(f"{origin}: {unknown('--target column', target, named).args[0]}")
