"""Data frames and lists of links, as Python code hands them over."""

from collections.abc import Mapping, Sequence
from typing import Any

from pushsaga_ray.errors import InputError
from pushsaga_ray.graphs.formats import table
from pushsaga_ray.graphs.listing import Link, Listing


def frame_listing(frame: Any) -> Listing:
    """A frame of pandas or Polars is read as its CSV file would be."""
    if not hasattr(frame, "index"):
        return table(frame.write_csv(separator="\t", quote_style="non_numeric"), "The data frame")
    is_square = frame.shape[0] == frame.shape[1]
    are_alike = set(map(str, frame.index)) == set(map(str, frame.columns))
    is_counted = frame.index.dtype.kind in "iu"
    is_numeric = all(dtype.kind in "biuf" for dtype in frame.dtypes)
    index = is_square and is_numeric and (are_alike or not is_counted)
    header = index or list(frame.columns) != list(range(frame.shape[1]))
    return table(frame.to_csv(sep="\t", index=index, header=header), "The data frame")


def links_listing(rows: Sequence[Sequence[object]]) -> Listing:
    """Each row is a source, a target, and perhaps a weight or a dict of attributes."""
    links = []
    for row in rows:
        if not isinstance(row, list | tuple) or len(row) not in (2, 3):
            raise InputError(f"A link is (source, target[, weight]); got {row!r:.80}.")
        source, target, last = (*row, None)[:3]
        data = last if isinstance(last, Mapping) else {"weight": last}
        links.append(Link(str(source), str(target), data.get("weight"), attributes=data))
    return Listing(links)
