"""What a user's cost is."""

from pushsaga_ray.arrays import Array

NO_PREDICTIONS = "A run on costs has no model that predicts. Its answer is model.z."


class Cost:
    """One node's cost f_i. The nodes minimise the mean of theirs. Pass a list as `costs`.

    >>> import numpy as np, pushsaga_ray as ps
    >>> class Distance(Cost):
    ...     size = 2
    ...
    ...     def __init__(self, centre):
    ...         self.centre = np.array(centre)
    ...
    ...     def value(self, z):
    ...         return np.sum((z - self.centre) ** 2) / 2
    ...
    ...     def gradient(self, z, samples):
    ...         return z - self.centre
    >>> costs = [Distance([0, 0]), Distance([2, 4])]
    >>> result = ps.run(costs=costs, step_size=0.2, rounds=200, actors="none", quiet=True)
    >>> result.model.z.round(6).tolist()
    [1.0, 2.0]

    Both methods must be fixed functions of their arguments, so that a run can be repeated.
    """

    size: int
    """p, the length of z."""
    samples: int = 1
    """The number of terms, if the cost is their mean. A stochastic method draws among them."""

    def value(self, z: Array) -> float:
        """f_i(z), the mean over all terms."""
        raise NotImplementedError

    def gradient(self, z: Array, samples: Array) -> Array:
        """The mean gradient of the terms with these numbers."""
        raise NotImplementedError
