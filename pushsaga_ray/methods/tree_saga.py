"""Tree-SAGA, as the table of methods sees it. Its round is in `control/tree/`."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from pushsaga_ray.arrays import Array
from pushsaga_ray.features import Feature
from pushsaga_ray.methods.method import Method

if TYPE_CHECKING:
    from pushsaga_ray.mixing.links import Links


@dataclass(frozen=True)
class TreeSaga(Method):
    """z moves down a spanning tree, sums s of SAGA estimates move up another, and the root steps:

        z⁺ = z − (c / T) P (s / n + μz),  with  T = (R + 1) / (1 − loss) + batches / 2

    R is the longest round trip from the root. This is not in the Push-SAGA paper. It builds on
    RelaySum (arXiv:2110.04175) and Spanning Tree Push-Pull (arXiv:2503.16123).
    """

    title = "Tree-SAGA"
    estimator = "saga"

    @property
    def features(self) -> set[Feature]:
        offered = {Feature.TREES, Feature.PROXIMAL, Feature.AUTOMATIC_STEP}
        return super().features | offered


def delay(links: "Links", batches: Array) -> float:
    """T: about the rounds until the root's sum shows the whole effect of a step."""
    return (links.trees.round_trip + 1) / links.delivery + float(np.max(batches)) / 2
