"""The losses of the built-in models, as functions of one row's scores."""

import math

from pushsaga_ray.arrays import Array
from pushsaga_ray.compiled import call, device
from pushsaga_ray.models.families import Numbers

SQUARED, LOGISTIC, SOFTMAX, FAMILY = range(4)
"""In a kernel, the address of a family's formulas takes the place of FAMILY."""
CURVATURE_BOUND = {SQUARED: 1.0, LOGISTIC: 0.25, SOFTMAX: 0.5}


@device
def loss_of(loss: int, scores: Array, label: float) -> Numbers:
    if loss == SQUARED:
        return 0.5 * (scores[0] - label) ** 2
    if loss > FAMILY:
        return call(loss, 0, scores[0], label)
    if loss == LOGISTIC:
        eta = scores[0]
        return _log1p(math.exp(-abs(eta))) + (max(eta, 0.0) - label * eta)
    top = predicted_class(scores)
    rest = 0.0
    for c in range(len(scores)):
        if c != top:
            rest += math.exp(scores[c] - scores[top])
    return _log1p(rest) + (scores[top] - scores[int(label)])


@device
def to_slopes(loss: int, scores: Array, label: float, weight: float) -> Numbers:
    """Replace the scores by the derivative of weight × loss with respect to each.

    Returns a bound on the largest second derivative at this point.
    """
    if loss == SQUARED:
        scores[0] = weight * (scores[0] - label)
        return weight
    if loss > FAMILY:
        eta = scores[0]
        scores[0] = weight * call(loss, 1, eta, label)
        return weight * call(loss, 2, eta, label)
    if loss == LOGISTIC:
        nearest = 1.0 if label > 0.5 else 0.0  # a label may be a share, between the two classes
        sign = 2 * nearest - 1
        odds = math.exp(-abs(scores[0]))  # as in `loss_of`, so that both share it
        miss = (odds if sign * scores[0] > 0 else 1.0) / (1 + odds)
        scores[0] = -weight * (sign * miss + (label - nearest))
        return weight * miss * (1 - miss)
    highest = scores[predicted_class(scores)]
    total = 0.0
    for c in range(len(scores)):
        scores[c] = math.exp(scores[c] - highest)
        total += scores[c]
    for c in range(len(scores)):
        scores[c] = weight * (scores[c] / total - (c == int(label)))
    likeliest = 1 / total
    return weight * min(likeliest, 2 * likeliest * (1 - likeliest))


@device
def predicted_class(scores: Array) -> int:
    if len(scores) == 1:
        return int(scores[0] > 0)
    top = 0
    for c in range(1, len(scores)):
        if scores[c] > scores[top]:
            top = c
    return top


@device
def _log1p(x: float) -> float:
    """As exact as the C library's for x ≥ 0, and faster."""
    rounded = 1 + x
    return math.log(rounded) + (x - (rounded - 1)) / rounded
