"""How rows are read: the user's options, and the rules of each release."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, NamedTuple

from pushsaga_ray.text import SEVEN_BIT, declared_code_page, fold

Spelling = Literal["merged", "loose", "exact"]
"""How labels and categories are compared; see `values.key`."""


class Rules(NamedTuple):
    """Where releases read differently. A stored run keeps the rules that it was trained with."""

    dates: bool = True
    """A date is a number of days, not a category."""
    row_names: bool = True
    """A column of row names is left out."""
    types: bool = True
    """Values keep their type and spelling: a declared category, the code 0389."""
    uniform: bool = True
    """The options hold for typed numbers and for arrays, as they do for text."""
    guesses: bool = True
    """Comments, numeric headers, code pages and index bases are detected, once for a file."""
    compact: bool = True
    """Unused LIBSVM indices get no weight, and filled cells count where columns are centred."""
    lazy: bool = True
    """A `Dataset` is read batch by batch."""
    sums: bool = True
    """A torch loss that adds up its rows is not divided by their number."""
    links: bool = True
    """A graph's file gives its nodes labels, and may have two-way links."""
    sheets: bool = True
    """Rows of totals are left out, merged cells count in full, and hidden sheets are skipped."""
    dialects: bool = True
    """Other ways to quote cells are detected, and so are dates that are stored as numbers."""
    codes: bool = True
    """A value's code is its identity and gives its order. Its label is only its name."""
    folders: bool = True
    """Split folders of images have many names, and every pixel type keeps its content."""
    unseen: bool = True
    """An unseen category gets its column's mean effect."""
    graphs: bool = True
    """A graph keeps every link and weight of its source, and a square matrix is a matrix."""
    sparse: bool = True
    """A table is sparse whenever that is the smaller form."""
    checksums: bool = True
    """The digest of a table is made from a checksum of each column."""


RULES = {1: Rules(*[False] * 17), 2: Rules(*[True] * 9, *[False] * 8), 3: Rules()}
LATEST = max(RULES)


def spelling_of(reading: int, exact_text: bool) -> Spelling:
    return "merged" if not RULES[reading].types else "exact" if exact_text else "loose"


@dataclass(frozen=True)
class ReadOptions:
    target: str | None = None
    drop: tuple[str, ...] = ()
    categorical: tuple[str, ...] = ()
    missing: tuple[str, ...] = ()
    offset: str | None = None
    exposure: str | None = None
    weights: str | None = None
    event: str | None = None
    strata: tuple[str, ...] = ()
    cluster: str | None = None
    variables: tuple[str, ...] | None = None
    """The columns of a formula. No other is a feature."""
    offsets: tuple[str, ...] = ()
    """The expressions in a formula's offset()."""
    header: bool | None = None
    sheet: str | None = None
    encoding: str | None = None
    borrows_encoding: bool = False
    """Whether `encoding` is the training file's, and so yields to one that a file declares."""
    date_order: str | None = None
    exact_text: bool = False
    min_count: int = 1
    image_size: int | None = None
    augment: bool = False
    collate: Any = None
    wide_targets: bool = False
    """Whether a target may have several columns."""
    lazy: bool = False
    """Whether a `Dataset` or a folder of images is left where it is, and read batch by batch."""
    shape: tuple[int, ...] = ()
    layout: Any = None
    """Those of the training rows, for rows to test or predict."""
    reading: int = LATEST
    labelled: bool = True
    """False for rows to predict, of which no column is the label."""
    expected: tuple[str, ...] = ()
    """The training rows' names, for rows to test or predict. They mark a row as the header."""
    declared: tuple[str, ...] = ()
    """Columns in which training may have had a category such as "none" or "missing"."""
    cell_by_cell: bool = False
    """Whether the rows are an arbitrary batch, so that nothing is inferred from a cell's column."""
    dated: tuple[str, ...] = ()
    """The columns that held dates in training, for rows to predict."""
    layouts: tuple[tuple[str, ...], ...] = ()
    """The names that columns without a header may have, told apart by their number."""

    @property
    def rules(self) -> Rules:
        return RULES[self.reading]

    @property
    def spelling(self) -> Spelling:
        return spelling_of(self.reading, self.exact_text)

    @property
    def code_page(self) -> str | None:
        """Of a text file that is not Unicode; None where it is to be guessed."""
        if not self.rules.dialects and (self.encoding or "").startswith(SEVEN_BIT):
            return "ascii"
        return self.encoding or (None if self.rules.guesses else "cp1252")

    def code_page_of(self, path: Path) -> str | None:
        """What a file declares comes first."""
        return (declared_code_page(path) if self.rules.dialects else None) or self.code_page

    @property
    def roles(self) -> dict[str, str]:
        """The columns that are neither feature nor label, by the option that names them."""
        named = {"offset": self.offset, "exposure": self.exposure, "weights": self.weights}
        named |= {"event": self.event, "cluster": self.cluster}
        named |= {f"strata {i}": name for i, name in enumerate(self.strata)}
        return {role: name for role, name in named.items() if name is not None}

    def has_role(self, name: str) -> bool:
        return fold(name) in map(fold, self.roles.values())

    def is_feature(self, name: str) -> bool:
        """Unless it is the label or dropped."""
        if self.variables is None:
            return not self.has_role(name)
        return fold(name) in map(fold, self.variables)

    @property
    def needs_site(self) -> bool:
        """Whether a column called site is used. Where there is none, it is the shard's name."""
        return "site" in map(fold, (*(self.variables or ()), self.cluster or "", *self.strata))

    def keeps_spelling(self, name: str) -> bool:
        return self.rules.types and fold(name) in map(fold, self.categorical)

    def by_position(self, count: int) -> list[str]:
        """The names of columns that have none."""
        fitting = (layout for layout in self.layouts if len(layout) == count)
        return list(next(fitting, map(str, range(1, count + 1))))
