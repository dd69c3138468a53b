"""The table of methods. Each is a gradient estimator, with or without tracking, over push-sum."""

from typing import Literal, NamedTuple

Estimator = Literal["full", "sampled", "saga", "svrg"]


class Method(NamedTuple):
    title: str
    estimator: Estimator
    tracking: bool
    network: Literal["directed", "balanced", "single"] = "directed"
    directed_twin: str | None = None
    """The same method for any strongly connected graph."""

    @property
    def exact(self) -> bool:
        """Whether a constant step reaches the optimum itself, not just its neighbourhood."""
        return self.estimator != "sampled" and (self.tracking or self.network == "single")


METHODS = {
    "push-saga": Method("Push-SAGA", "saga", True),
    "push-svrg": Method("Push-SVRG", "svrg", True),
    "saddopt": Method("SADDOPT", "sampled", True),
    "sgp": Method("SGP", "sampled", False),
    "addopt": Method("ADDOPT", "full", True),
    "gp": Method("GP", "full", False),
    "gt-saga": Method("GT-SAGA", "saga", True, "balanced", "push-saga"),
    "dsgt": Method("DSGT", "sampled", True, "balanced", "saddopt"),
    "dsgd": Method("DSGD", "sampled", False, "balanced", "sgp"),
    "saga": Method("SAGA", "saga", False, "single", "push-saga"),
    "sgd": Method("SGD", "sampled", False, "single", "sgp"),
}
ALIASES = {"push-diging": "addopt"}
