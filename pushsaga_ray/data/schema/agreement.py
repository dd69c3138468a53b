"""The outlines of all sites become one schema, with notes on what was guessed."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from pushsaga_ray.data import pixels
from pushsaga_ray.data.dates import ORDERS, numbers_as_dates
from pushsaga_ray.data.limits import MANY_CATEGORIES, MOST_CLASSES, MOST_INDICES
from pushsaga_ray.data.options import ReadOptions
from pushsaga_ray.data.schema.categories import Categories, categories_of
from pushsaga_ray.data.schema.many import notes_on_many, require_categories
from pushsaga_ray.data.schema.numbers import called, stray_word
from pushsaga_ray.data.schema.outline import ColumnOutline, Outline
from pushsaga_ray.data.schema.schema import Schema
from pushsaga_ray.data.schema.shares import ADVICE
from pushsaga_ray.data.schema.values import Merged
from pushsaga_ray.data.table import Label
from pushsaga_ray.errors import InputError, some, unknown
from pushsaga_ray.text import fold

Parts = Sequence[ColumnOutline]
"""One column, at each site."""

_WIDE, _USED_SHARE = 100_000, 0.1
"""Past this width, with less than this share of the indices in use, the others get no weight."""


def agree(
    sites: Sequence[Outline],
    tests: Sequence[Outline],
    options: ReadOptions,
    classify: bool,
    may_compact: bool,
) -> tuple[Schema, list[str]]:
    """The schema of all training sites, and notes for the user. Tests widen only LIBSVM indices."""
    model = sites[0]
    for site in sites:
        _require_alike(model, site)
    forced = {fold(name) for name in options.categorical}
    by_key = [{fold(name): c for name, c in site.columns.items()} for site in sites]
    for name in forced - {*by_key[0], fold(model.target or "")}:
        raise unknown("--categorical column", name, by_key[0])
    columns = {name: [site[fold(name)] for site in by_key] for name in model.columns}
    notes, origins = _once([*sites, *tests]), [site.origin for site in sites]
    numeric, dates, listed = [], {}, {}
    for name, parts in columns.items():
        is_category = fold(name) in forced or any(part.is_category for part in parts)
        if not is_category and not any(p.dates or (p.values and p.numbers) for p in parts):
            _require_one_coding(called(name), sites, parts)
        if not is_category and any(part.dates for part in parts):
            dates[name] = _date_order(name, parts, options.date_order, notes)
            numeric.append(name)
        elif is_category or _is_text(name, parts):
            listed[name] = _categories(name, origins, parts, options)
            require_categories(name, listed[name].merged.counts, is_category)
        else:
            numeric.append(name)
    notes += _column_notes(columns, numeric, dates)
    categories, rare = {}, {}
    for name, found in listed.items():
        categories[name], rare[name], entries = found.pooled(options.min_count)
        listed[name] = found._replace(entries=entries)
        notes += notes_on_many(name, found.merged.counts, options.min_count)
    if (count := sum(map(len, categories.values()))) > MOST_INDICES:
        raise InputError(
            f"The columns have {count:,} categories in all; the limit is {MOST_INDICES:,}. "
            "Pool the rare ones with --min-count, or --drop a column."
        )
    target, labels, classes = model.target or "the label", [s.labels for s in sites], None
    is_declared = fold(target) in forced or any(part.is_category for part in labels)
    if (model.target or model.kind == "libsvm") and not is_declared:
        _require_one_coding(target, sites, labels)
        _is_text(target, labels)
    shares = any(site.has_shares for site in sites)
    if shares:
        notes.append(f"The fit is binomial: {target} is a share, and the weights are the trials.")
    elif classify:
        if not is_declared and not any(part.words for part in labels):
            labels = [part._replace(names={}) for part in labels]  # only some values have one
        listed = {target: _categories(target, origins, labels, options)} | listed
        classes = list(listed[target].merged.counts)
        _require_two(classes)
        if len(classes) > MOST_CLASSES:
            raise InputError(
                f"{target} has {len(classes):,} values; the limit is {MOST_CLASSES:,}."
            )
    notes += [note for found in listed.values() for note in found.notes]
    notes += _value_notes({n: found.merged for n, found in listed.items()}, model.kind == "table")
    if model.target and not shares:
        notes += _target_notes(model.target, classes, () if is_declared else sites)
    first, end, kept = *model.indices, None
    if model.kind == "libsvm":
        ranges = [site.indices for site in (*sites, *tests) if site.kind == "libsvm"]
        first, end = min(low for low, _ in ranges), max(high for _, high in ranges)
    width = end - first + len(numeric) + sum(map(len, categories.values()))
    if may_compact and width > _WIDE and all(site.used is not None for site in sites):
        used = np.unique(np.concatenate([site.used for site in sites]))
        if 0 < len(used) < _USED_SHARE * width:
            notes.append(f"Only {len(used):,} of {width:,} indices occur; only they get a weight.")
            kept, width = (used - first).tolist(), len(used)
    schema = Schema(
        *(model.kind, model.target, classes, numeric, categories, first, width),
        shape=list(model.shape or [width]),
        integers=model.integers,
        reading=options.reading,
        exact_text=options.exact_text,
        dates=dates,
        order=list(model.order),
        has_header=model.has_header,
        encoding=next((site.encoding for site in sites if site.encoding), None),
        kept=kept,
        pixel_ranges=pixels.joined(site.pixel_ranges for site in sites),
        span=end - first if kept else None,
        layout=model.layout,
        target_layout=model.target_layout,
        codebooks={name: found.entries for name, found in listed.items() if found.entries},
        shares=shares,
        rare={name: values for name, values in rare.items() if values},
    )
    return schema, notes


def _once(tables: Sequence[Outline]) -> list[str]:
    """The tables' notes. One that holds for several is given once."""
    origins: dict[str, dict[str, None]] = {}
    for table in tables:
        for note in table.notes:
            origins.setdefault(note.removeprefix(f"{table.origin}: "), {})[table.origin] = None
    count = len({table.origin for table in tables})
    return [
        f"{f'Each of {count} files' if len(where) == count > 1 else some(where, 3)}: {note}"
        for note, where in origins.items()
    ]


def _require_alike(model: Outline, site: Outline) -> None:
    pair = f"{model.origin} and {site.origin}"
    if model.kind == site.kind == "folder" and model.shape != site.shape:
        raise InputError(f"{pair} have images of different sizes. Give --image-size.")
    if (model.layout, model.target_layout) != (site.layout, site.target_layout):
        raise InputError(f"{pair} differ in format or in the shape of a target.")
    if (model.kind == "table", model.shape) != (site.kind == "table", site.shape):
        raise InputError(f"{pair} differ in format or in the shape of a row.")
    odd = set(map(fold, model.columns)) ^ set(map(fold, site.columns))
    same_target = fold(model.target or "") == fold(site.target or "")
    if model.has_header != site.has_header and (odd or not same_target):
        headed, bare = (model, site) if model.has_header else (site, model)
        raise InputError(
            f"Only one of two files has a header: {headed.origin} has one, and {bare.origin} has "
            "none. Add it there, or take it out of the other."
        )
    if not same_target:
        raise InputError(f"{pair} end in different columns. Name the label with --target.")
    if odd:
        raise InputError(
            f"Only one of {pair} has the column {some(sorted(odd))}. Add or --drop it."
        )


def _require_one_coding(name: str, sites: Sequence[Outline], parts: Parts) -> None:
    coded = [s.origin for s, p in zip(sites, parts, strict=True) if p.numbers and not p.words]
    worded = [s.origin for s, p in zip(sites, parts, strict=True) if p.words and not p.numbers]
    is_label = parts[0] is sites[0].labels
    if coded and worded and (not is_label or sum(p.numbers - p.words for p in parts) >= 0):
        raise InputError(
            f"{name} holds numbers in {coded[0]}, and words in {worded[0]}. Code it alike"
            + (
                "."
                if is_label
                else ", or pass --categorical if the values do differ, or --missing for gaps."
            )
        )


def _require_two(classes: list[Label]) -> None:
    if len(classes) < 2:
        raise InputError(
            f"The training rows hold one class only ({some(classes)}); at least two are "
            "needed. Check --target, --classes and --train-size."
        )


def _is_text(name: str, parts: Parts) -> bool:
    """A column is text if most of its cells are words. Among numbers, a word is an error."""
    word = next((part.first_word for part in parts if part.first_word), None)
    is_text = sum(part.words for part in parts) > sum(part.numbers for part in parts)
    if word and not (is_text and all(part.values or not part.numbers for part in parts)):
        raise stray_word(name, word)
    return is_text


def _categories(name: str, origins: list[str], parts: Parts, options: ReadOptions) -> Categories:
    return categories_of(name, list(zip(origins, parts, strict=True)), options.spelling)


def _target_notes(
    target: str, classes: list[Label] | None, sites: Sequence[Outline]
) -> Iterator[str]:
    """`sites` are given if the target may be a count."""
    is_many = sum(not isinstance(label, str) for label in classes or ()) > 30
    if is_many:
        yield f"Each number in {target} is a class. For a quantity, use --model ridge."
    if not sites or len(classes or ()) == 2:
        return
    trials = [n for n in sites[0].trials if all(fold(n) in map(fold, s.trials) for s in sites)]
    if trials or (is_many and all(isinstance(c, int) and c >= 0 for c in classes or ())):
        out_of = f" out of {trials[0]}" if trials else ""
        yield f"If {target} counts successes{out_of}, a binomial fit suits it: {ADVICE}."


def _date_order(name: str, parts: Parts, given: str | None, notes: list[str]) -> str:
    """One of `ORDERS`, or "" where no cell depends on it."""
    dates = [part.dates for part in parts if part.dates]
    misfits = np.sum([part.misfits for part in dates], axis=0)
    either = next((part.either for part in dates if part.either), None)
    if any(part.has_short_years for part in dates):
        notes.append(
            f"The years in {name} have two digits, and are read as 1969 to 2068. For earlier "
            "ones, such as births, write all four."
        )
    unsure = [part.either for part in dates if part.either and len(set(part.misfits)) == 1]
    if unsure and not given and misfits[0] != misfits[1]:
        notes.append(
            f"{unsure[0]} is ambiguous, and no date at its site shows the order. It is read as "
            f"{ORDERS[misfits.argmin()]}, as at the others. If that is wrong, write it year first."
        )
    if given or misfits[0] != misfits[1] or not either:
        return given or ("" if misfits[0] == misfits[1] else ORDERS[misfits.argmin()])
    if "." not in either.rpartition(": ")[2][:4]:
        raise InputError(
            f"{either} is ambiguous: no date in {name} shows whether the day or the month comes "
            "first. Pass --date-order dmy or --date-order mdy."
        )
    notes.append(
        f"{either} is ambiguous. The day is taken to come before the month, as is usual with "
        "dots (see --date-order)."
    )
    return "dmy"


def _column_notes(
    columns: Mapping[str, Parts], numeric: Sequence[str], dates: dict[str, str]
) -> Iterator[str]:
    if dates:
        yield f"Read as dates, in days since 1970: {some(dates)}."
    if serial := [name for name in dates if any(part.numbers for part in columns[name])]:
        yield f"The {numbers_as_dates(some(serial))}."
    if ids := [name for name in numeric if all(part.is_id for part in columns[name])]:
        yield f"Used as a number, but looks like an id (see --drop): {some(ids)}."
    texts = [n for n in numeric if n not in dates and any(part.is_text for part in columns[n])]
    if texts:
        yield f"Stored as text, but read as numbers (see --categorical): {some(texts)}."
    codes = [
        name
        for name, parts in columns.items()
        if any(p.is_category and not p.words and _has_padding(p.values) for p in parts)
    ]
    if codes:
        yield f"Taken as categories, for the leading zeros: {some(codes)}."
    empty = {name: sum(part.empty for part in parts) for name, parts in columns.items()}
    if gaps := [f"{count:,} in {called(name)}" for name, count in empty.items() if count]:
        yield f"Empty training cells (numbers get the mean, text no category): {some(gaps, 20)}."


def _value_notes(listed: dict[str, Merged], lone: bool) -> Iterator[str]:
    if joined := [f"{pair} in {called(n)}" for n, m in listed.items() for pair in m.joined]:
        yield f"Read {some(joined)}. To keep them apart, pass --exact-text."
    if apart := [f"{pair} in {called(n)}" for n, m in listed.items() for pair in m.apart]:
        yield f"Kept apart as different codes: {some(apart)}."
    few = {name: m.counts for name, m in listed.items() if len(m.counts) <= MANY_CATEGORIES}
    rare = [f"{called(n)} {v!r}" for n, counts in few.items() for v, c in counts.items() if c == 1]
    if rare and lone:
        yield f"In one row only, so perhaps a typing error or a total: {some(rare)}."


def _has_padding(values: dict[Label, int]) -> bool:
    return any(str(value)[:1] == "0" and str(value)[1:2].isdigit() for value in values)
