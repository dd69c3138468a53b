"""What a method's round may yield: an array, and the weights to mix it with."""

from typing import Literal, NamedTuple

from pushsaga_ray.arrays import Array

Weights = Literal["push", "pull", "average"]


class Request(NamedTuple):
    weights: Weights
    array: Array


def push(v: Array) -> Request:
    """Yield it for Bv. B is column stochastic: each sender splits its row over its out-links.

    >>> push([[1.0], [3.0]]).weights  # in a round: x = yield ps.push(x)
    'push'
    """
    return Request("push", v)


def pull(v: Array) -> Request:
    """Yield it for Av. A is row stochastic: each node takes the mean of its row and those heard.

    >>> pull([[1.0], [3.0]]).weights  # in a round: z = yield ps.pull(z)
    'pull'
    """
    return Request("pull", v)


def average(v: Array) -> Request:
    """Yield it for Wv. W is doubly stochastic, which needs an undirected or a balanced graph.

    >>> average([[1.0], [3.0]]).weights  # in a round: z = yield ps.average(z)
    'average'
    """
    return Request("average", v)
