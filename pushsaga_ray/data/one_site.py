"""The nodes that hold the parts of one table, answering as the single site that held all rows."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Concatenate, ParamSpec, TypeVar, cast

from pushsaga_ray.data.encoder import Survey, merge
from pushsaga_ray.data.read.joined import notes_once
from pushsaga_ray.data.schema.outline import ColumnOutline, Dates, Outline
from pushsaga_ray.data.schema.schema import Schema
from pushsaga_ray.data.site import Ask, Selection, Site
from pushsaga_ray.data.table import Label
from pushsaga_ray.errors import InputError, counted
from pushsaga_ray.text import fold

P = ParamSpec("P")
T = TypeVar("T")

_COUNTING = re.compile(
    r"(.*?: (?:Left out )?)([\d,]+) (row|empty cell)s?([ ,].*?)( \((?:row|line) .*\))?\."
)
_ROWS_FOR_AN_ID = 30


@dataclass
class OneSite:
    nodes: Ask
    texts: set[str]
    categories: set[str]
    """The columns that hold words, and categories without words, by all the rows."""
    rows: list[int] = field(default_factory=list)
    """Each node's training rows, once they are surveyed."""

    def ask(
        self, of: Callable[Concatenate[Site, P], T], /, *args: P.args, **kw: P.kwargs
    ) -> list[T]:
        """An `Ask`. Answers that are only added up pass as they are."""
        pooled: dict[object, Callable[..., object]] = {
            Site.outline: self.outline,
            Site.survey: self.survey,
        }
        return [cast(T, pooled[of](*args, **kw))] if of in pooled else self.nodes(of, *args, **kw)

    def outline(self, selection: Selection) -> list[Outline]:
        options = selection.reading
        listed = (*options.categorical, *sorted(self.texts | self.categories))
        listing = selection._replace(reading=replace(options, categorical=listed))
        answers = self.nodes(Site.outline, listing)
        parts, tests = [own[0] for own in answers], [t for own in answers for t in own[1:]]
        first, forced = parts[0], set(map(fold, options.categorical))
        by_key = [{fold(name): column for name, column in p.columns.items()} for p in parts]
        columns = {}
        for name in first.columns:
            column = _pooled([own[fold(name)] for own in by_key])
            is_listed = fold(name) in forced | self.categories
            if not is_listed:
                _require_repeats(first.origin, name, column)
            columns[name] = column._replace(
                is_category=fold(name) in self.categories,
                values=column.values if is_listed or column.words > column.numbers else {},
            )
        train = _with_all_notes(parts)._replace(
            labels=_pooled([part.labels for part in parts]),
            columns=columns,
            encoding=next((part.encoding for part in parts if part.encoding), None),
            has_shares=any(part.has_shares for part in parts),
            trials=tuple(name for name in first.trials if all(name in p.trials for p in parts)),
        )
        return [train, _with_all_notes(tests)] if tests else [train]

    def survey(self, schema: Schema, extremes: bool) -> tuple[Survey, int, list[str], str]:
        of = _survey_any_labels if any(self.nodes(_knows_a_test_label, schema)) else Site.survey
        sums, tested, notes, digests = zip(*self.nodes(of, schema, extremes), strict=True)
        self.rows = [part.rows for part in sums]
        return merge(sums), sum(tested), added_up(chain(*notes)), "".join(digests)


def _knows_a_test_label(site: Site, schema: Schema) -> bool:
    return bool(schema.classes) and any((schema.labels(t) >= 0).any() for t in site.tests)


def _survey_any_labels(
    site: Site, schema: Schema, extremes: bool
) -> tuple[Survey, int, list[str], str]:
    """Test rows from elsewhere are refused if none has a known label. A part of them may be so."""
    origin = (*site.tests, site.train)[0].origin
    return replace(site, train=replace(site.train, origin=origin)).survey(schema, extremes)


def _pooled(parts: Sequence[ColumnOutline]) -> ColumnOutline:
    values: Counter[Label] = Counter()
    for part in parts:
        values.update(part.values)
    return parts[0]._replace(
        numbers=sum(part.numbers for part in parts),
        words=sum(part.words for part in parts),
        empty=sum(part.empty for part in parts),
        first_word=next((part.first_word for part in parts if part.first_word), None),
        values=dict(values),
        is_text=any(part.is_text for part in parts),
        is_category=any(part.is_category for part in parts),
        is_id=all(part.is_id for part in parts),
        dates=_pooled_dates([part.dates for part in parts if part.dates]),
        levels=tuple(dict.fromkeys(level for part in parts for level in part.levels)),
    )


def _pooled_dates(parts: Sequence[Dates]) -> Dates | None:
    if not parts:
        return None
    misfits = sum(part.misfits[0] for part in parts), sum(part.misfits[1] for part in parts)
    either = next((part.either for part in parts if part.either), None)
    return Dates(misfits, either, any(part.has_short_years for part in parts))


def _require_repeats(origin: str, name: str, column: ColumnOutline) -> None:
    rows = column.numbers + column.words + column.empty
    if len(column.values) == rows >= _ROWS_FOR_AN_ID:
        raise InputError(
            f"{origin}: {name} has {rows:,} different values in {rows:,} rows, too many for "
            f"categories: none repeats. Leave it out with --drop {name!r}."
        )


def _with_all_notes(parts: Sequence[Outline]) -> Outline:
    origin, notes = parts[0].origin, added_up(note for part in parts for note in part.notes)
    dropped = tuple(dict.fromkeys(name for part in parts for name in part.dropped))
    return parts[0]._replace(notes=notes_once(notes, origin), dropped=dropped)


def added_up(notes: Iterable[str]) -> list[str]:
    """Each note once. Those that count rows give the sum, without the places of the rows."""
    counts: Counter[tuple[str, str, str]] = Counter()
    for note in notes:
        found = _COUNTING.fullmatch(note)
        key = (found[1], found[3], found[4]) if found else (note, "", "")
        counts[key] += int(found[2].replace(",", "")) if found else 0
    return [
        f"{start}{counted(count, noun)}{end}." if noun else start
        for (start, noun, end), count in counts.items()
    ]
