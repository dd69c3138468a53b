"""What a study reports of its rows, and what its sites must agree on beside their columns."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pushsaga_ray.data.schema.schema import Schema
from pushsaga_ray.errors import InputError

if TYPE_CHECKING:
    from pushsaga_ray.data.site import Site


class Census(NamedTuple):
    digest: int
    """Of the training rows' lines, outcomes and weights, in any order and whatever their terms."""
    left_out: int | None
    """None under --min-cell."""
    event_codes: tuple[float, ...]


def census(site: "Site", schema: Schema) -> Census:
    table, mixed = site.train, np.zeros(len(site.train), np.uint64)
    labels, events = schema.labels(table), table.extras.get("event")
    if events is not None and labels.min() < 0:
        where = table.where(labels.argmin())
        raise InputError(f"{where}: the time {schema.label} is negative. Mend the cell.")
    for values in table.lines, labels, table.weights, events:
        if values is not None:
            mixed = (mixed ^ (values + 0.0).view(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
            mixed ^= mixed >> np.uint64(31)
    codes, counts = np.unique([] if events is None else events, return_counts=True)
    if counts.min(initial=site.min_cell) < site.min_cell:
        raise InputError(
            f"{table.origin} refuses to join: it has fewer than {site.min_cell} events, or that "
            "few censored times, the least that --min-cell allows. Leave this site out."
        )
    return Census(int(mixed.sum()), None if site.min_cell else site.left_out, tuple(codes.tolist()))


def event_code(sites: Sequence[Census], name: str) -> tuple[float, list[str]]:
    """The value that marks an event, and a note if that is not 1."""
    codes = {code for site in sites for code in site.event_codes}
    if codes == {0}:
        raise InputError(f"No row has an event: {name} is always 0.")
    if {0, 2} <= codes:
        raise InputError(
            f"{name} holds {', '.join(f'{c:g}' for c in sorted(codes))}. At every site, write 1 "
            "for an event and 0 for a censored time; or, as in R, 2 and 1."
        )
    note = f"{name} holds 2, so it is read as in R: 2 is an event, and 1 a censored time."
    return (2.0, [note]) if 2 in codes else (1.0, [])
