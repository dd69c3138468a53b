"""What a method's round may yield: an array, and the weights to mix it with."""

from typing import Literal, NamedTuple

from pushsaga_ray.arrays import Array, Matrix

Weights = Literal["push", "pull", "average"]


class Request(NamedTuple):
    weights: Weights
    array: Array
    matrix: Matrix | None = None
    """The user's own, n × n. Its entry [i, j] is the weight on the link from j to i."""


def push(v: Array, B: Matrix | None = None) -> Request:
    """Yield it for Bv. B is column stochastic: each sender splits its row over its out-links.

    A second argument gives B itself, as an n × n matrix whose pattern lies within the graph.

    >>> push([[1.0], [3.0]]).weights  # in a round: x = yield ps.push(x)
    'push'
    """
    return Request("push", v, B)


def pull(v: Array, A: Matrix | None = None) -> Request:
    """Yield it for Av. A is row stochastic: each node takes the mean of its row and those heard.

    A second argument gives A itself, as an n × n matrix whose pattern lies within the graph.

    >>> pull([[1.0], [3.0]]).weights  # in a round: z = yield ps.pull(z)
    'pull'
    """
    return Request("pull", v, A)


def average(v: Array, W: Matrix | None = None) -> Request:
    """Yield it for Wv. W is doubly stochastic, which needs an undirected or a balanced graph.

    A second argument gives W itself, as an n × n matrix whose pattern lies within the graph.

    >>> average([[1.0], [3.0]]).weights  # in a round: z = yield ps.average(z)
    'average'
    """
    return Request("average", v, W)
