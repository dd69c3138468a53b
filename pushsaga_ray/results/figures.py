"""The keys of a run's summary, as attributes that editors and type checkers can see."""

from collections.abc import Mapping
from typing import Generic, TypeVar, cast

from pushsaga_ray.metrics import Status

T = TypeVar("T")


class Figure(Generic[T]):
    """It is None where a run's summary lacks it."""

    def __init__(self, description: str) -> None:
        self.__doc__ = description

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, figures: "Figures | None", owner: type) -> T:
        return cast(T, self if figures is None else figures.summary.get(self._name))


class Figures:
    @property
    def summary(self) -> Mapping[str, object]:
        raise NotImplementedError

    status = Figure[Status]("How the run ended.")
    gave_up = Figure[bool]("Whether it had no limit, and stalled short of the optimum.")
    message = Figure[str]("What to try, if it did not converge.")
    notes = Figure[list[str]]("What it pointed out on the way.")
    method = Figure[str]("The method's title and arguments.")
    epochs = Figure[int]("The epochs that it ran.")
    rounds = Figure[int]("The rounds that it ran.")
    step_size = Figure[float]("The last step.")
    preconditioned = Figure[bool]("Whether it ended with a preconditioner.")
    rank = Figure[int | None]("The directions that the preconditioner knew.")
    batches = Figure[int | None]("A preconditioned run's mini-batches on a node.")
    root = Figure[str | None]("The node that took the steps of Tree-SAGA.")
    depth = Figure[int | None]("D, the depth of its two trees together.")
    objective = Figure[float]("F at the nodes' mean.")
    optimum = Figure[float | None]("F*, if it was solved for.")
    gap = Figure[float | None]("F − F*.")
    gap_bound = Figure[float | None]("A bound on the gap, from the curvature.")
    gradient_norm = Figure[float]("‖∇F‖.")
    consensus_error = Figure[float]("The root mean square distance from the nodes' mean.")
    test_accuracy = Figure[float | None]("The share of test rows that it gets right.")
    test_loss = Figure[float | None]("The mean loss on the test rows.")
    test_auc = Figure[float | None]("The area under the ROC curve, for two classes.")
    test_rmse = Figure[float | None]("The root mean square error of a regression.")
    test_r2 = Figure[float | None]("R² on the test rows.")
    test_concordance = Figure[float | None]("Harrell's C of a Cox model, on the test rows.")
    concordance = Figure[float | None]("Harrell's C of a Cox model, within its strata.")
    log_likelihood = Figure[float | None]("Without a penalty; for a Cox model the partial one.")
    deviance = Figure[float | None]("Of a linear model, on the training rows.")
    null_deviance = Figure[float | None]("Of an intercept alone.")
    aic = Figure[float | None]("Akaike's criterion, without a penalty.")
    dispersion = Figure[float | None]("Estimated, or 1 where the family has none.")
    table = Figure[dict[str, object] | None]("What the coefficients are about.")
    train_seconds = Figure[float]("Without start-up, compilation and the solve for F*.")
    seconds = Figure[dict[str, float]]("The whole time of the last call, by phase.")
    bytes_sent = Figure[int]("Over all links, with the curvature.")
    actors = Figure[int]("The number of Ray actors.")
    transport = Figure[str | None]("refs or direct; None without Ray.")
    threads = Figure[int]("On each actor.")
    recoveries = Figure[int]("How often dead actors were rebuilt.")
    format_version = Figure[int]("Of the run folder.")
