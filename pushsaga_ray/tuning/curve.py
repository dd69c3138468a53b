"""The figure of a sweep that held-out rows rank."""

from matplotlib.figure import Figure

from pushsaga_ray.reports import plots
from pushsaga_ray.tuning.ranking import TUNED, Trial, median_of


def curve_figure(rows: list[list[Trial]], figure: str) -> Figure:
    """Against a setting that is a number, with a curve for each value of the others; or else a
    line of the plot for each row. `rows` has the best first, which gets a ring.
    """
    drawing, (ax,) = plots.panels(1)
    known = [(seeds, y) for seeds in rows if (y := median_of(seeds, figure)) is not None]
    labels = [seeds[0].labels for seeds, _ in known]
    numbers = {
        name: [float(str(own[name])) for own in labels]
        for name in labels[0].keys() - {*TUNED, "seed"}
        if all(type(own[name]) in (int, float) for own in labels)
    }
    along = max(sorted(numbers), key=lambda name: len(set(numbers[name])), default="")
    names = [plots.literal(seeds[0].key(without=(*TUNED, "seed", along))) for seeds, _ in known]
    values = [y for _, y in known]
    errors = [median_of(seeds, f"{figure}_se") or 0 for seeds, _ in known]
    title = figure.replace("_", " ") + " ± its standard error" * any(errors)
    if not along:
        ax.errorbar(values, range(len(values)), xerr=errors, fmt="o", capsize=3)
        ax.set(yticks=range(len(values)), yticklabels=names, xlabel=title)
        ax.invert_yaxis()
        return drawing
    points = sorted(zip(numbers[along], values, errors, names, strict=True))
    for name, style in plots.styles(names).items():
        x, means, error, _ = zip(*(point for point in points if point[-1] == name), strict=True)
        ax.errorbar(x, means, error, capsize=3, label=name, **style)
    ax.plot(numbers[along][0], values[0], "o", color="black", fillstyle="none", markersize=12)
    if (positive := [x for x in numbers[along] if x > 0]) and max(positive) > 20 * min(positive):
        ax.set_xscale("log")
        if len(positive) < len(points):
            ax.set_xscale("symlog", linthresh=min(positive))
    ax.set(xlabel=along, ylabel=title)
    if any(names):
        ax.legend(fontsize="small")
    return drawing
