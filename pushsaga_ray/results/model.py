"""A trained model with its preprocessing, and its file, model.npz."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from os import PathLike
from typing import IO, TYPE_CHECKING, Any

import numpy as np
from scipy import special

from pushsaga_ray.arrays import Array
from pushsaga_ray.cluster.datasets import is_dataset, listing_of_dataset
from pushsaga_ray.config.inputs import read_options
from pushsaga_ray.config.settings import Settings
from pushsaga_ray.costs.cost import NO_PREDICTIONS
from pushsaga_ray.data.chunks import spans
from pushsaga_ray.data.encoder import Encoder
from pushsaga_ray.data.options import ReadOptions
from pushsaga_ray.data.read import sources
from pushsaga_ray.data.read.records import as_columns, columns_table
from pushsaga_ray.data.schema.numbers import require_finite
from pushsaga_ray.data.table import Table
from pushsaga_ray.data.weighting import with_roles, with_site
from pushsaga_ray.errors import InputError, counted, printable, some
from pushsaga_ray.results.few_rows import MOST_ROWS, FewRows
from pushsaga_ray.storage.folder import Folder
from pushsaga_ray.storage.model_file import StoredModel
from pushsaga_ray.text import fold

if TYPE_CHECKING:
    from pushsaga_ray.node.backend import Architecture, Backend

_ROWS_A_CHUNK = 4096
DIVERGED = (
    "This run has diverged, so its model predicts nothing of use. Train again with a shorter "
    "--step-size, or with auto."
)


@dataclass(frozen=True)
class Model:
    """Its methods take raw rows: an array, a DataFrame, a dict of columns, a list of dicts, one
    row, a Dataset, a file or a folder.

    >>> rows = [[0], [1], [2], [3]], [0, 1, 0, 1]
    >>> ps.run(data=rows, nodes=2, actors="none", quiet=True).model.predict([9]).tolist()
    [1]
    """

    z: Array
    """The mean of the nodes' parameters."""
    nodes: Array
    """Each node's own parameters, n × p."""
    encoder: Encoder
    settings: Settings
    torch_state: dict[str, Array] = field(default_factory=dict)
    """A torch module's pooled buffers, and how its output is read."""

    @property
    def classes(self) -> Array | None:
        classes = self.encoder.schema.classes
        is_mixed = len({isinstance(label, str) for label in classes or ()}) > 1
        return None if classes is None else np.array(classes, object if is_mixed else None)

    @cached_property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.z).all())

    @cached_property
    def backend(self) -> "Backend":
        return self.settings.kind.backend(self.encoder, self.torch_state)

    @property
    def architecture(self) -> "Architecture":
        return self.backend.model

    @cached_property
    def read_options(self) -> ReadOptions:
        return self.encoder.schema.for_prediction(read_options(self.settings))

    def read(self, X: object, is_raw: bool = False) -> Table:
        """A table is taken to come from here, unless it `is_raw` from a reader."""
        if isinstance(X, Table) and not is_raw:
            return X
        options = self.read_options
        if not isinstance(X, str | PathLike | Table):
            options = replace(options, cell_by_cell=True)
        if (columns := self._columns(X)) is not None:
            origin = "the DataFrame" if hasattr(X, "columns") else "the input"
            table = columns_table(self._used(columns), options, origin)
        else:
            source = listing_of_dataset(X, "the Dataset") if is_dataset(X) else self._as_rows(X)
            table = sources.read(source, options)[0]
        require_finite(table)
        return with_roles(with_site(table, options, None), options)

    def remarks(self, table: Table) -> list[str]:
        """What the user should know about how these rows are read."""
        schema = self.encoder.schema.raw
        used = set(map(fold, schema.names))
        empty = sum(c.empty.sum() for name, c in table.columns.items() if fold(name) in used)
        gaps = f"{table.origin}: {counted(empty, 'empty cell')}, treated as in training."
        placed = f"{table.origin} has no header; its columns are taken as {some(table.order, 20)}."
        is_moved = not table.has_header and list(table.order) != schema.order[: len(table.order)]
        notes = [placed] * (is_moved and bool(schema.order)) + [gaps] * bool(empty)
        return notes + schema.surprises(replace(table, labels=None))

    def scores(self, X: object) -> Array:
        """The model's raw outputs, a row for each row of X."""
        if self.settings.costs is not None:
            raise InputError(NO_PREDICTIONS)
        if not self.is_finite:
            raise InputError(DIVERGED)
        if (scores := self._of_few_rows(X)) is not None:
            return scores
        table = self.read(X)
        self.encoder.schema.require_like(table)
        if table is not X:  # Whoever read the table has its remarks.
            notes = table.notes if table.files is not None or sources.names_files(X) else ()
            for note in (*notes, *self.encoder.schema.surprises(replace(table, labels=None))):
                warnings.warn(printable(note), stacklevel=2)
        least = self.backend.least_to_predict
        if table.items is not None:
            size, items = self.settings.batch_size or 1, self.encoder.items(table)
            batches = (items.batch(rows)[0] for rows in spans(len(table), size, least))
            return _joined([self.architecture.scores(self.z, batch) for batch in batches])
        chunks = map(table.take, spans(len(table), _ROWS_A_CHUNK, least))
        scores = np.concatenate(
            [self.architecture.scores(self.z, self.encoder.encode(c, float)) for c in chunks]
        )
        return scores if table.offsets is None else scores + table.offsets[:, None]

    def predict_proba(self, X: object) -> Array:
        """A column for each of `classes`."""
        if self.classes is None:
            raise InputError("This model predicts a number, not probabilities. Use predict.")
        return probabilities(self.scores(X))

    def predict(self, X: object) -> Array:
        """The original labels, or for regression the values; raw outputs for several columns."""
        if self.classes is None:
            scores = self.scores(X)
            if family := self.backend.family:
                scores = family.predict(scores)
            return scores if self.encoder.schema.target_layout else scores[:, 0]
        return np.asarray(self.classes[self.predict_proba(X).argmax(axis=1)])

    @cached_property
    def _few_rows(self) -> FewRows | None:
        suits = self.settings.is_convex and FewRows.suits(self.encoder, self.read_options)
        return FewRows(self.encoder, self.z, self.read_options) if suits else None

    def _of_few_rows(self, X: Any) -> Array | None:
        """The scores of no rows, or of a few plain ones; None for any others."""
        if isinstance(X, str | PathLike | Table) or is_dataset(X):
            return None
        is_empty = isinstance(X, list | dict) and not X
        if is_empty or (
            isinstance(shape := getattr(X, "shape", None), tuple) and shape[:1] == (0,)
        ):
            return np.zeros((0, self._outputs))
        if (isinstance(X, list) or shape) and (shape or [len(X)])[0] > MOST_ROWS:
            return None
        if not (columns := self._columns(X)):
            return None
        if not (rows := len(next(iter(columns.values())))):
            return np.zeros((0, self._outputs))
        return (
            self._few_rows.scores(columns, rows) if rows <= MOST_ROWS and self._few_rows else None
        )

    @property
    def _outputs(self) -> int:
        classes = self.encoder.schema.classes
        return (
            self.architecture.outputs
            if classes is None or self.settings.is_convex
            else len(classes)
        )

    def _columns(self, X: Any) -> dict[str, Any] | None:
        """The named columns of Python's own values, or of a frame of pandas."""
        if self.encoder.schema.kind != "table" or not self.read_options.rules.types:
            return None
        if type(X).__module__.startswith("pandas") and X.ndim == 2:
            names = [str(name) for name in X.columns]
            if len(set(names)) < len(names):
                return None
            return dict(zip(names, (cells for _, cells in X.items()), strict=True))
        is_dict = isinstance(X, Mapping)  # An unused list must not make one row look like columns.
        return as_columns(self._used({str(k): v for k, v in X.items()}) if is_dict else X)

    def _used(self, columns: dict[str, Any]) -> dict[str, Any]:
        """Without those that the model does not need, unless it lacks one and must list them."""
        needed = {*map(fold, (*self.encoder.schema.raw.names, *self.read_options.roles.values()))}
        used = {name: cells for name, cells in columns.items() if fold(name) in needed}
        return used if used and needed - {"site"} <= {*map(fold, used)} else columns

    def _as_rows(self, X: Any) -> object:
        """A flat list of cells is one row. A model of a matrix takes named columns in order."""
        schema = self.encoder.schema
        if schema.layout is not None:
            return X
        if (columns := as_columns(X)) is not None:
            import pandas

            return pandas.DataFrame(columns)
        is_flat = isinstance(X, list | tuple | np.ndarray) and np.isscalar(X[0])
        is_row = is_flat and (schema.kind == "table" or len(X) == (schema.span or schema.width))
        return np.array([X], object if schema.kind == "table" else None) if is_row else X

    @property
    def stored(self) -> StoredModel:
        return StoredModel(self.z, self.nodes, self.encoder, self.torch_state)

    def save(self, file: IO[bytes]) -> None:
        self.stored.write(file)

    @classmethod
    def load(cls, folder: Folder, settings: Settings) -> "Model":
        return cls.of(StoredModel.read(folder)[0], settings)

    @classmethod
    def of(cls, stored: StoredModel, settings: Settings) -> "Model":
        return cls(stored.z, stored.nodes, stored.encoder, settings, stored.torch_state)


def _joined(scores: list[Array]) -> Array:
    if len({part.shape[1:] for part in scores}) > 1:
        raise InputError("The outputs differ in length from batch to batch. Call result.module.")
    return np.concatenate(scores)


def probabilities(scores: Array) -> Array:
    """A single score is the log-odds of the second of two classes."""
    if scores.shape[1] == 1:
        scores = np.c_[np.zeros(len(scores)), scores]
    return np.asarray(special.softmax(scores.astype(float), axis=1))
