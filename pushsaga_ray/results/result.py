"""The one object that a run returns."""

import io
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from pushsaga_ray.arrays import Array
from pushsaga_ray.config.settings import Settings
from pushsaga_ray.errors import InputError, printable
from pushsaga_ray.inference.coefficients import FIGURES, Layout
from pushsaga_ray.results.model import Model
from pushsaga_ray.storage.folder import Folder
from pushsaga_ray.storage.record import Record, verdict


@dataclass(frozen=True, repr=False)
class Result:
    """Each key of `summary` is an attribute too: `status`, `epochs`, `gap`, `message`, ..."""

    record: Record
    model: Model
    out: str | None = None

    def __getattr__(self, name: str) -> Any:
        if name == "record" or name not in self.record.summary:
            raise AttributeError(f"A result has no attribute {name!r}.")
        return self.record.summary[name]

    def __repr__(self) -> str:
        return printable(verdict(self.summary) + (f"\nSaved in {self.out}" if self.out else ""))

    @property
    def summary(self) -> dict[str, Any]:
        return self.record.summary

    @property
    def settings(self) -> Settings:
        return self.model.settings

    @cached_property
    def history(self) -> Any:
        """metrics.csv as a pandas DataFrame."""
        import pandas

        return pandas.DataFrame(self.record.metrics).astype({"gap": float, "test_accuracy": float})

    @cached_property
    def coefficients(self) -> Any:
        """A linear model's table, in the data's own units, as a pandas DataFrame."""
        import pandas

        if not (rows := self.record.coefficients):
            layout = Layout(self.settings, self.model.encoder)
            rows = layout.rows(layout.estimates(self.model.z))
        table = pandas.DataFrame(rows).astype(dict.fromkeys(FIGURES, float))
        if "class" in table:
            labels = {str(label): label for label in self.model.encoder.schema.classes or ()}
            table["class"] = [labels[str(row["class"])] for row in rows]
        return table

    @cached_property
    def sites(self) -> Any:
        """What each site contributed, and its test figures, as a pandas DataFrame."""
        import pandas

        names = [{"site": name} for name in self.record.graph.names]
        table = pandas.DataFrame(self.summary.get("sites", names))
        return table.astype({name: float for name in table if table[name].isna().all()})

    @cached_property
    def module(self) -> Any:
        """The trained `torch.nn.Module`. It takes preprocessed rows."""
        if not self.settings.is_torch:
            raise InputError("Only a torch model has a module. The parameters are model.z.")
        return self.model.architecture.trained(self.model.z)

    def predict(self, X: Any) -> Array:
        return self.model.predict(X)

    def predict_proba(self, X: Any) -> Array:
        return self.model.predict_proba(X)

    def plot(self, ax: Any = None) -> Any:
        """Draw the gap, or else the objective, against epochs. Returns the matplotlib figure."""
        from matplotlib import pyplot

        from pushsaga_ray.reports import plots

        ax = ax or pyplot.subplots(layout="constrained")[1]
        plots.draw(ax, {plots.name_of(self.record): self.record})
        return ax.figure

    def save(self, folder: Folder) -> None:
        from pushsaga_ray.reports import plots, report

        with folder.writing("model.npz") as file:
            self.model.save(file)
        if self.settings.is_torch:
            import torch

            content = io.BytesIO()
            torch.save(self.module.state_dict(), content)
            folder.write("state_dict.pt", content.getvalue())
        self.record.save(folder)
        runs = {plots.name_of(self.record): self.record}
        folder.write("convergence.png", plots.png(plots.figure(runs)))
        folder.write("report.html", report.runs_page(runs))
