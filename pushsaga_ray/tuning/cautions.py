"""What the reader of a sweep's table should know before trusting its best row."""

from collections.abc import Iterator

from pushsaga_ray.errors import some
from pushsaga_ray.tuning.ranking import Ranking, median_of

HOW_TO_HOLD_OUT = "Pass --folds 5, --test-fraction 0.2 or --test-data."
_GRADED = (
    *("l2", "l1", "step_size", "step_decay", "batch_size", "hidden", "min_count", "momentum"),
    *("weight_decay", "warmup", "local_steps"),
)
"""Options whose best value may lie beyond those that were tried."""
_CHOOSE_TEST_ROWS = (
    "target",
    "classes",
    "test_data",
    "test_fraction",
    "train_size",
    "complete_rows",
)


def cautions(ranking: Ranking) -> Iterator[str]:
    trials, best = ranking.trials, ranking.best
    if best is None:
        return
    if ranking.problems > 1 and ranking.figure is None and not ranking.metric:
        yield (
            "These trials solve different problems, and only held-out rows can tell which model "
            f"is best. They are ranked by cost alone. {HOW_TO_HOLD_OUT}"
        )
        return
    if ranking.figure and median_of(trials, ranking.figure) is None:
        yield f"No trial has a {ranking.figure}, so they are ranked by cost. {HOW_TO_HOLD_OUT}"
    varied = [name for name in best.labels if name in (*_CHOOSE_TEST_ROWS, "data", "shards")]
    if (
        ranking.figure
        and (best.settings.test_data is None or set(varied) - {"data", "shards"})
        and varied
    ):
        yield f"The held-out rows differ with {some(varied)}, so their figures may not compare."
    for name in (name for name in _GRADED if name in best.labels):
        values = {v for trial in trials if isinstance(v := trial.labels[name], int | float)}
        value, least = best.labels[name], 1 if name in ("batch_size", "min_count") else 0
        if len(values) > 1 and value in (min(values), max(values)) and value != least:
            end, way = ("highest", "higher") if value == max(values) else ("lowest", "lower")
            yield f"The best {name}, {value:g}, is the {end} that was tried. Try {way} ones too."
