"""The one object that a run returns."""

import warnings
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, Protocol, cast, overload

from pushsaga_ray.arrays import Array, Json
from pushsaga_ray.cluster.datasets import is_dataset
from pushsaga_ray.config.settings import Settings
from pushsaga_ray.errors import InputError, printable
from pushsaga_ray.inference.coefficients import FIGURES, Layout, why_no_table
from pushsaga_ray.reports import painter
from pushsaga_ray.results.figures import Figures
from pushsaga_ray.results.model import DIVERGED, Model
from pushsaga_ray.storage.folder import Folder
from pushsaga_ray.storage.record import Record, verdict, write_trace

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from pandas import DataFrame
    from ray.data import Dataset
    from sklearn.pipeline import Pipeline
    from torch.nn import Module


class RayDataset(Protocol):
    """By this a type checker knows a `ray.data.Dataset`, also where it does not read Ray."""

    def iter_internal_ref_bundles(self) -> object: ...


@dataclass(frozen=True, repr=False)
class Result(Figures):
    """A trained model, with the figures of its run as attributes.

    >>> import pushsaga_ray as ps
    >>> rows = [[0], [1], [2], [3]], [0, 1, 0, 1]
    >>> result = ps.run(data=rows, nodes=2, actors="none", quiet=True)
    >>> result.status, result.predict([[9]]).tolist()
    ('converged', [1])
    """

    record: Record
    model: Model
    out: str | None = None
    trace: dict[str, Array] = field(default_factory=dict)
    """For each key of `record`, the nodes' arrays from the start on: (rounds + 1, nodes, ...)."""
    folds: Array | None = None
    """After a cross-validation of pooled data, the fold of each training row."""

    def __repr__(self) -> str:
        return printable(verdict(self.summary) + (f"\nSaved in {self.out}" if self.out else ""))

    def _repr_html_(self) -> str:
        from pushsaga_ray.reports.model_report import model_html

        return model_html(self.record)

    @property
    def summary(self) -> dict[str, Any]:
        return self.record.summary

    @property
    def settings(self) -> Settings:
        return self.model.settings

    @cached_property
    def history(self) -> "DataFrame":
        """metrics.csv as a pandas DataFrame."""
        import pandas

        table = pandas.DataFrame(self.record.metrics)
        return table.astype({name: float for name in table if table[name].isna().all()})

    @cached_property
    def coefficients(self) -> "DataFrame":
        """A linear model's table, in the data's own units, as a pandas DataFrame."""
        import pandas

        if not (rows := self.record.coefficients):
            settings, encoder = self.settings, self.model.encoder
            if reason := why_no_table(settings.is_convex, encoder):
                raise InputError(reason)
            layout = Layout(encoder, settings.reference, settings.is_penalized)
            rows = layout.rows(layout.estimates(self.model.z))
        table = pandas.DataFrame(rows).astype(dict.fromkeys(FIGURES, float))
        if "class" in table:
            labels = {str(label): label for label in self.model.encoder.schema.classes or ()}
            table["class"] = [labels[str(row["class"])] for row in rows]
        return table

    @cached_property
    def covariance(self) -> "DataFrame":
        """Of the rows of `coefficients`, in the data's own units."""
        import pandas

        if self.record.covariance is None:
            raise InputError(
                "This model has no standard errors, and so no covariance. Train a linear model "
                "with --l2 0; resume a run that an earlier release stored."
            )
        names = self.coefficients.set_index(
            [c for c in ("class", "term") if c in self.coefficients]
        ).index
        return pandas.DataFrame(self.record.covariance, names, names)

    @cached_property
    def joint_tests(self) -> "DataFrame":
        """Wald's test of each term that has several coefficients."""
        return _tests((self.summary.get("table") or {}).get("joint_tests", []))

    @cached_property
    def proportional_hazards(self) -> "DataFrame":
        """Of a Cox model without a penalty: whether each term's effect changes with time."""
        if not (found := (self.summary.get("table") or {}).get("proportional_hazards")):
            raise InputError("Only a Cox model with standard errors has this test. Use --l2 0.")
        return _tests(found["tests"])

    @cached_property
    def sites(self) -> "DataFrame":
        """What each site contributed, and its test figures, as a pandas DataFrame."""
        import pandas

        names = [{"site": name} for name in self.record.graph.names]
        table = pandas.DataFrame(self.summary.get("sites", names))
        return table.astype({name: float for name in table if table[name].isna().all()})

    @cached_property
    def validation(self) -> "DataFrame":
        """With `folds`, the figures of each fold. Their means are in `summary["validation"]`."""
        import pandas

        if "validation" not in self.summary:
            raise InputError("This run was not cross-validated. Give it folds=5 or folds='sites'.")
        return pandas.DataFrame(self.summary["validation"]["by_fold"])

    @cached_property
    def module(self) -> "Module":
        """The trained `torch.nn.Module`. It takes preprocessed rows."""
        return self.model.backend.module(self.model.z)

    @overload
    def predict(self, X: RayDataset) -> "Dataset": ...
    @overload
    def predict(self, X: object) -> Array: ...
    def predict(self, X: object) -> "Array | Dataset":
        """For a `ray.data.Dataset`, a lazy one with its columns and `prediction`."""
        return self._scored(X, False) if is_dataset(X) else self._checked_model.predict(X)

    @overload
    def predict_proba(self, X: RayDataset) -> "Dataset": ...
    @overload
    def predict_proba(self, X: object) -> Array: ...
    def predict_proba(self, X: object) -> "Array | Dataset":
        """For a `ray.data.Dataset`, as `predict`, with a column `p_LABEL` for each class too."""
        if is_dataset(X) and self.model.classes is not None:
            return self._scored(X, True)
        return self._checked_model.predict_proba(X)

    def to_sklearn(self) -> "Pipeline":
        """The model and its preprocessing, in scikit-learn's own classes."""
        from pushsaga_ray.results.export import pipeline_of

        return pipeline_of(self._checked_model)

    @property
    def _checked_model(self) -> Model:
        """That of a diverged run may still be looked at, as long as its numbers are finite."""
        if not self.model.is_finite:
            raise InputError(DIVERGED)
        if self.status == "diverged":
            warnings.warn(DIVERGED, stacklevel=3)
        return self.model

    def _scored(self, dataset: "Dataset", with_probabilities: bool) -> "Dataset":
        from pushsaga_ray.results.scoring import score_dataset

        return score_dataset(self._checked_model, dataset, with_probabilities)

    def plot(self, ax: "Axes | None" = None) -> "Figure":
        """Draw the gap, or else the objective, against epochs. Returns the matplotlib figure."""
        from matplotlib import pyplot

        from pushsaga_ray.reports import plots

        ax = ax or pyplot.figure(FigureClass=plots.NotebookFigure, layout="constrained").gca()
        plots.draw(ax, {plots.name_of(self.record): self.record})
        return cast("Figure", ax.figure)

    def save(self, folder: Folder) -> None:
        with folder.writing("model.npz") as file:
            self.model.save(file)
        for name, content in self.model.backend.files(self.model.z).items():
            folder.write(name, content)
        self.record.save(folder)
        write_trace(folder, self.trace)
        for name, content in painter.files_of(self.record).items():
            folder.write(name, content)


def _tests(rows: list[Json]) -> "DataFrame":
    import pandas

    return pandas.DataFrame(rows, columns=["term", "statistic", "df", "p_value"])
