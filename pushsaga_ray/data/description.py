"""What the driver learns about the data, from the aggregates that the sites send."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pushsaga_ray.arrays import Array
from pushsaga_ray.data.census import Census, census, event_code
from pushsaga_ray.data.encoder import Encoder, fit_encoder, merge, small_constant
from pushsaga_ray.data.formula.agreement import designed
from pushsaga_ray.data.schema.agreement import agree
from pushsaga_ray.data.schema.categories import cells_of, recounted
from pushsaga_ray.data.schema.mismatches import mismatches
from pushsaga_ray.data.schema.outline import ColumnOutline, Outline
from pushsaga_ray.data.schema.schema import Schema
from pushsaga_ray.data.schema.values import matches
from pushsaga_ray.data.site import Ask, Selection, Site
from pushsaga_ray.data.table import Table
from pushsaga_ray.data.weighting import (
    class_weights,
)
from pushsaga_ray.errors import InputError, some, unknown
from pushsaga_ray.text import fold

_VERY_SPARSE = 0.05


@dataclass(frozen=True)
class Description:
    """What the driver knows about the data."""

    encoder: Encoder
    site_rows: Array
    test_rows: int
    weight: float
    """The sum of the rows' weights; their number, unless weights are given."""
    filled: list[str]
    """The numeric columns that have empty cells."""
    density: float
    is_sparse: bool
    fingerprint: str
    notes: list[str]
    class_weights: Array | None = None
    censuses: Sequence[Census] = ()
    """Of a study, for each site."""
    event_code: float = 1.0
    idle: int | None = None
    """A node whose rows do not count, since it is held out."""

    @property
    def stored_share(self) -> float:
        """Of the encoded rows' entries."""
        return self.density if self.is_sparse else 1

    def weighted(self, train: Table) -> Table:
        """Training rows with the weights of their classes multiplied in."""
        if self.class_weights is None:
            return train
        factors = self.class_weights[self.encoder.schema.labels(train).astype(int)]
        return replace(train, weights=factors * (1 if train.weights is None else train.weights))


def describe(ask: Ask, selection: Selection) -> Description:
    outlines = _outlines(ask, selection)
    dropped = {name for site in outlines for table in site for name in table.dropped}
    for name in selection.reading.drop:
        if fold(name) not in dropped:
            raise unknown("--drop column", name, outlines[0][0].columns)
    schema, notes = agree(
        [site[0] for site in outlines],
        [test for site in outlines for test in site[1:]],
        selection.reading,
        selection.classify and outlines[0][0].target_layout is None,
        may_compact=selection.reading.rules.compact and not selection.is_raw,
    )
    wanted = selection.classes or ()
    found = matches(schema.classes or wanted, wanted, schema.spelling)
    absent = [c for c in wanted if matches([c], wanted, schema.spelling)[0] not in found]
    if absent := [c for c in absent if schema.index(schema.label, c) < 0]:
        raise InputError(f"--classes names {some(absent)}, but no training row has that label.")
    if (selection.reading.offset or selection.reading.exposure) and len(schema.classes or ()) > 2:
        raise InputError(
            "--offset and --exposure shift a single score, but with more than two classes a row "
            "has one for each. Choose two with --classes, or for counts use --model poisson."
        )
    is_net_on_images = schema.kind == "images" and not selection.is_convex
    extremes = (selection.preprocess or ("max-abs" if is_net_on_images else "")) == "max-abs"
    surveys, test_rows, surprises, digests = zip(*ask(Site.survey, schema, extremes), strict=True)
    notes += mismatches(schema, [_named(site[0], schema) for site in outlines], surveys, digests)
    censuses, code = ask(census, schema) if selection.is_study else [], 1.0
    if event := selection.reading.event:
        code, remarks = event_code(censuses, event)
        notes += remarks
    if selection.formula or event:
        schema = designed(ask, schema, selection)
        surveys, digests = (
            tuple(a[0] for a in ask(Site.survey, schema, extremes)),
            (*digests, repr(schema.design)),
        )
    sums = merge(surveys)
    whole = sums.weight * (1 - 1e-11)
    density = float(sums.nonzero.mean() / sums.weight) if schema.width else 1.0
    preprocess = "max-abs" if extremes else selection.preprocess or _usual(schema, density)
    is_tiny = (sums.total != 0) & (sums.scatter < np.finfo(float).tiny) & (abs(sums.total) < 1e-140)
    if preprocess == "standardize" and is_tiny.any():
        names = (schema.numeric[i] if schema.names else i + 1 for i in np.flatnonzero(is_tiny))
        notes.append(f"Too small to square, and so of no effect until rescaled: {some(names)}.")
    constant = 0.0 if selection.is_raw else 1.0
    if selection.is_convex and preprocess == "none" and density < _VERY_SPARSE:
        constant = small_constant(sums)
    if selection.reading.rules.types and schema.names:
        digests += (repr((schema.numeric, schema.categories, schema.dates)),)
    if selection.reading.rules.codes:
        digests += (repr((schema.classes, schema.codebooks)),)
    weight, factors = sums.weight, None
    if selection.class_weight is not None:
        if schema.classes is None:
            raise InputError("--class-weight needs classes, and this model predicts numbers.")
        totals = ask(Site.class_totals, schema)
        factors = class_weights(selection.class_weight, schema, totals)
        weight = float(np.sum(factors * np.sum(totals, axis=0)))
    encoder = fit_encoder(schema, sums, preprocess, constant)
    if event:  # whose likelihood no shift of a column changes
        encoder = replace(encoder.without_intercept(), centre=encoder.fill * (preprocess != "none"))
    return Description(
        encoder if selection.intercept or event else encoder.without_intercept(),
        np.array([part.rows for part in surveys]),
        sum(test_rows),
        weight,
        [name for name, n in zip(schema.numeric, sums.present, strict=False) if n < whole],
        density,
        sums.is_sparse and not selection.is_raw,
        hashlib.sha256("".join(digests).encode()).hexdigest(),
        notes + [note for site in surprises for note in site],
        factors,
        censuses,
        code,
    )


def _outlines(ask: Ask, selection: Selection) -> list[list[Outline]]:
    """A column that one site has as categories is listed by all, in a second round if need be."""
    outlines = ask(Site.outline, selection)
    columns = [(fold(name), c) for site in outlines for name, c in site[0].columns.items()]
    declared = {name for name, column in columns if column.is_category}
    if unlisted := {name for name, c in columns if name in declared and not c.values}:
        options = selection.reading
        options = replace(options, categorical=(*options.categorical, *unlisted))
        return ask(Site.outline, selection._replace(reading=options))
    return outlines


def _named(site: Outline, schema: Schema) -> Outline:
    """With labelled values as the schema calls them, so that sites can be compared."""

    def named(name: str, part: ColumnOutline) -> ColumnOutline:
        known = schema.lookup(name).known
        if not known or not (part.names or name in schema.codebooks):
            return part
        found = zip(part.values, schema.find(name, cells_of(part)), strict=True)
        return recounted(part, [known[i] if i >= 0 else value for value, i in found])

    listed = {fold(name): name for name in schema.categories}
    columns = {n: named(listed[fold(n)], c) for n, c in site.columns.items() if fold(n) in listed}
    return site._replace(labels=named(schema.label, site.labels), columns=site.columns | columns)


def _usual(schema: Schema, density: float) -> str:
    """The default preprocessing. Standardising very sparse data would blow up its rare columns."""
    if schema.kind == "images":
        return "unit-norm"
    if schema.kind in ("dataset", "folder") or (schema.kind != "table" and density < _VERY_SPARSE):
        return "none"
    return "standardize"
