"""What a method is: the one description of the built-in ones and of users' own."""

import inspect
import warnings
from collections.abc import Generator
from difflib import get_close_matches
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, Protocol, Self

from pushsaga_ray.arrays import Array
from pushsaga_ray.errors import InputError, unknown
from pushsaga_ray.features import Feature
from pushsaga_ray.gradients.interface import Estimator
from pushsaga_ray.mixing.requests import Request

if TYPE_CHECKING:
    from pushsaga_ray.methods.facts import Facts
    from pushsaga_ray.methods.rounds import Rounds, Setting

Variables = dict[str, Array]
"""A method's state: arrays with a row for each node of the block. "z" holds the estimates."""
Round = Generator[Request | tuple[Request, ...], Any, Variables]


class Gradient(Protocol):
    ids: Array
    """The numbers of the nodes whose rows the arrays hold."""
    nodes: int
    """How many the whole graph has."""

    @property
    def mu(self) -> float:
        """The strong convexity of F."""

    def __call__(self, z: Array) -> Array:
        """A new array: each node's estimate of its own gradient, at its row of z."""


class Method:
    """A decentralized method. Subclass it, and pass an instance as `algorithm`.

    Gradient tracking, x⁺ = Wx − αw and w⁺ = Ww + g⁺ − g:

    >>> import pushsaga_ray as ps
    >>> class Diging(Method):
    ...     def start(self, z, gradient):
    ...         g = gradient(z)
    ...         return dict(z=z, w=g, g=g)
    ...
    ...     def round(self, s, alpha, gradient):
    ...         z, w = yield ps.average(s["z"]), ps.average(s["w"])
    ...         z = z - alpha * s["w"]
    ...         g = gradient(z)
    ...         return dict(z=z, w=w + g - s["g"], g=g)

    All that changes belongs in the state, and no row of it may depend on another but by a yield.
    """

    title = "Method"
    """Its name in reports; by default that of the class."""
    estimator: Estimator = "full"
    """What `gradient` gives."""
    network: Literal["directed", "balanced", "single"] = "directed"
    directed_twin = "push-saga"
    """What to use instead where the graph does not suit `network`."""
    tracking = False
    """Whether the compiled round keeps a tracker w for it."""
    _given: tuple[tuple[object, ...], dict[str, object]]

    def __init_subclass__(cls) -> None:
        if "title" not in vars(cls):
            cls.title = cls.__name__
        for name in vars(cls).keys() - set(dir(Method)):
            for meant in get_close_matches(name, ["estimator", "automatic_step", "exact"], 1, 0.85):
                warnings.warn(
                    f"{cls.__name__}.{name} is never read. Is it `{meant}`?", stacklevel=2
                )

    def __new__(cls, *positional: object, **named: object) -> Self:
        method = super().__new__(cls)
        vars(method)["_given"] = positional, named
        return method

    def __init__(self) -> None:
        """A subclass may take arguments, which a sweep can vary."""

    def start(self, z: Array, gradient: Gradient) -> Variables:
        """The state at round 0, where z has each node's first point."""
        raise NotImplementedError

    def round(self, s: Variables, alpha: float, gradient: Gradient) -> Round:
        """Yield what is to be mixed, any number of times, and return the next state."""
        raise NotImplementedError

    def automatic_step(self, facts: "Facts") -> float:
        """The step of `--step-size auto`, which is refused unless a subclass defines this."""
        raise NotImplementedError

    @cached_property
    def exact(self) -> bool:
        """Whether a constant step reaches the optimum itself, not just its neighbourhood."""
        return self.estimator != "sampled"

    @property
    def features(self) -> set[Feature]:
        """What it offers to the other options of a run."""
        offered = {
            Feature.EXACT: self.exact,
            Feature.FRESH_ROWS: self.estimator in ("sampled", "full"),
            Feature.AUTOMATIC_STEP: defines(self, "automatic_step"),
            Feature.MANY_NODES: self.network != "single",
        }
        return {feature for feature, is_offered in offered.items() if is_offered}

    def make_rounds(self, setting: "Setting") -> "Rounds":
        """What runs it on a block."""
        from pushsaga_ray.methods.adapter import MethodRounds

        return MethodRounds(self, setting)

    @cached_property
    def arguments(self) -> dict[str, object]:
        """Those of its constructor, by name, with the defaults filled in."""
        signature, (positional, named) = inspect.signature(type(self).__init__), self._given
        bound = signature.bind(self, *positional, **named)
        bound.apply_defaults()
        arguments: dict[str, object] = {}
        for name, value in list(bound.arguments.items())[1:]:
            is_rest = signature.parameters[name].kind is inspect.Parameter.VAR_KEYWORD
            arguments |= value if is_rest else {name: value}
        return arguments

    def with_arguments(self, **changes: object) -> Self:
        """The same method, constructed with some other arguments."""
        if not self.arguments and changes:
            raise InputError(f"{self.title} takes no arguments; got {', '.join(changes)}.")
        for name in changes.keys() - self.arguments.keys():
            raise unknown(f"argument of {self.title}", name, self.arguments)
        return type(self)(**self.arguments | changes)

    @cached_property
    def label(self) -> str:
        """Its title and arguments, such as "Momentum(beta=0.9)". The same in every process."""
        shown = ", ".join(f"{name}={_shown(value)}" for name, value in self.arguments.items())
        return f"{self.title}({shown})" if shown else self.title

    def __repr__(self) -> str:
        return self.label


def defines(method: Method, name: str) -> bool:
    return getattr(type(method), name) is not getattr(Method, name)


def _shown(value: object) -> str:
    if hasattr(value, "tolist") and getattr(value, "size", 9) <= 8:
        value = value.tolist()
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_shown, value))}]"
    if isinstance(value, str | int | float | Method | None):
        return str(value)
    return str(getattr(value, "__name__", type(value).__name__))
