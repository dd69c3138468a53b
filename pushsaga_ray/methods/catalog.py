"""The table of methods, and the way from a run's `algorithm` to its method."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Literal, get_args

from pushsaga_ray import usercode
from pushsaga_ray.errors import InputError, unknown
from pushsaga_ray.features import Feature
from pushsaga_ray.gradients.interface import Estimator
from pushsaga_ray.methods.baselines.ab_saga import AbSaga
from pushsaga_ray.methods.baselines.apd import Apd
from pushsaga_ray.methods.baselines.extra import Extra
from pushsaga_ray.methods.baselines.nids import Nids
from pushsaga_ray.methods.baselines.push_pull import PushPull
from pushsaga_ray.methods.baselines.push_sarah import PushSarah
from pushsaga_ray.methods.method import Method, defines
from pushsaga_ray.methods.tree_saga import TreeSaga

if TYPE_CHECKING:
    from pushsaga_ray.methods.facts import Facts
    from pushsaga_ray.methods.rounds import Rounds, Setting


@dataclass(frozen=True)
class Fused(Method):
    """A case of Algorithm 1, whose round is compiled: an estimator g, with or without tracking.

        x⁺ = Bx − αw;  y⁺ = By;  z⁺ = x⁺ / y⁺;  w⁺ = Bw + g⁺ − g, or without tracking w⁺ = g⁺

    `gradients/estimators.py` has the equations of g. The Push-SAGA paper (arXiv:2008.06082) defines
    Push-SAGA, and cites the sources of the others with its comparisons.
    """

    title: str
    estimator: Estimator
    tracking: bool
    network: Literal["directed", "balanced", "single"] = "directed"
    directed_twin: str = "push-saga"

    @cached_property
    def exact(self) -> bool:
        return self.estimator != "sampled" and (self.tracking or self.network == "single")

    @cached_property
    def arguments(self) -> dict[str, object]:
        return {}

    @property
    def features(self) -> set[Feature]:
        proximal = {Feature.PROXIMAL} if self.tracking or self.exact else set()
        return super().features | {Feature.FIXED_ROUND} | proximal

    def make_rounds(self, setting: "Setting") -> "Rounds":
        from pushsaga_ray.methods.round import FusedRounds

        return FusedRounds(self.tracking, setting)

    def with_arguments(self, **changes: object) -> "Fused":
        return super().with_arguments(**changes) if changes else self

    def automatic_step(self, facts: "Facts") -> float:
        return facts.push_sum_step(tracking=self.tracking)


METHODS: dict[str, Method] = {
    "push-saga": Fused("Push-SAGA", "saga", True),
    "push-svrg": Fused("Push-SVRG", "svrg", True),
    "saddopt": Fused("SADDOPT", "sampled", True),
    "sgp": Fused("SGP", "sampled", False),
    "addopt": Fused("ADDOPT", "full", True),
    "gp": Fused("GP", "full", False),
    "gt-saga": Fused("GT-SAGA", "saga", True, "balanced", "push-saga"),
    "dsgt": Fused("DSGT", "sampled", True, "balanced", "saddopt"),
    "dsgd": Fused("DSGD", "sampled", False, "balanced", "sgp"),
    "saga": Fused("SAGA", "saga", False, "single", "push-saga"),
    "sgd": Fused("SGD", "sampled", False, "single", "sgp"),
    "push-pull": PushPull(),
    "ab-saga": AbSaga(),
    "push-sarah": PushSarah(),
    "extra": Extra(),
    "nids": Nids(),
    "apd": Apd(),
    "tree-saga": TreeSaga(),
}
ALIASES = {"push-diging": "addopt", "ab": "push-pull", "exact-diffusion": "nids", "d2": "nids"}


def as_algorithm(value: object) -> str | Method:
    """A name of the table, a `package.module:Name` that is not yet imported, or an instance."""
    if not isinstance(value, str):
        return _instance(value, "algorithm")
    if ":" in value:
        return value.strip()
    name = value.strip().lower()
    if ALIASES.get(name, name) not in METHODS:
        raise unknown("algorithm", name, [*METHODS, *ALIASES])
    return ALIASES.get(name, name)


def method_of(algorithm: str | Method) -> Method:
    if isinstance(algorithm, Method):
        return algorithm
    if algorithm in METHODS:
        return METHODS[algorithm]
    return _instance(usercode.imported(algorithm, "--algorithm"), algorithm)


def _instance(value: object, source: str) -> Method:
    if isinstance(value, type) and issubclass(value, Method):
        kind = value
        try:
            value = kind()
        except TypeError as error:
            raise InputError(
                f"{kind.__name__} cannot be made without arguments (`{error}`). Give them "
                "defaults, or give an instance."
            ) from error
    if not isinstance(value, Method):
        got = value.__name__ if isinstance(value, type) else type(value).__name__
        raise InputError(f"{source} must be a method's name or derive from ps.Method; got {got}.")
    if value.estimator not in get_args(Estimator):
        raise unknown("estimator", str(value.estimator), get_args(Estimator))
    for name, parameters in ("start", "z, gradient"), ("round", "s, alpha, gradient"):
        if not (isinstance(value, Fused | TreeSaga) or defines(value, name)):
            raise InputError(f"{value.title} must define `{name}(self, {parameters})`.")
    return value
