"""The options as each part of a run sees them. `config/resolve.py` makes them from the settings."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

Order = Literal["cta", "atc"]


@dataclass(frozen=True)
class ControlSpec:
    policy: Literal["plain", "preconditioned", "tree"]
    is_preconditioned: bool
    is_exact: bool
    """Whether the method, its step and the links reach the optimum at a linear rate."""
    step: float | Literal["auto", "theory"]
    network_step: float
    """What `auto` is for a model that is not convex."""
    decay: float | Literal["none", "auto"]
    warmup: float
    is_cosine: bool
    chooses_batches: bool
    epochs: int | None
    rounds: int | None
    """None for no limit. A run ends at whichever comes first."""
    tolerance: float
    """0 for none."""
    is_relative: bool
    """Whether the tolerance is in units of the loss's scale, and may tighten without a penalty."""
    evaluate_every: int
    chooses_rows: bool
    """Whether a preconditioned run may space the rows of metrics as it likes."""
    optimum: Literal["before", "after", "never"]
    """When F* is found. After a preconditioned run it is one Newton step away."""

    @property
    def is_open(self) -> bool:
        return self.epochs is None and self.rounds is None

    def is_over(self, epochs: int, rounds: int) -> bool:
        limits = (self.epochs, epochs), (self.rounds, rounds)
        return any(limit is not None and done >= limit for limit, done in limits)


@dataclass(frozen=True)
class InferenceSpec:
    reference: Mapping[str, str]
    is_robust: bool
    is_reweighted: bool
    """Whether nodes or classes have weights, which are no precisions."""
    cluster: str | None = None
    test_file: str | None = None
    """Its name, if the first site holds test rows that are not its own."""


@dataclass(frozen=True)
class PlacementSpec:
    """What is None is for the hosts to decide, and never changes the numbers."""

    actors: int | Literal["per-node", "none", "auto"]
    transport: Literal["refs", "direct"] | None
    ports: range | None
    threads: int | None
    address: str | None
    cpus_per_actor: float | None
    pin: Mapping[str, str]
    device: str
    start_timeout: float
    hang_timeout: float
    max_recoveries: int
    keeps_rows_away: bool
    """Whether the rows must stay out of the driver."""
    process_bytes: float
    """What an actor holds before it has any data."""
    splits_a_node: bool
    """Whether several threads can share the work of one node."""
    out: str | None
    code: tuple[object, ...]
    """The options that are, or may name, the user's own code."""
    unread_cells: float = 0.0
    """Roughly the rows times the columns of a table that the nodes have yet to read."""
    name: str = "run"
    """The run's, for its actors and its metrics."""
