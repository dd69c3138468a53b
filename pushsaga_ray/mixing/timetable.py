"""When a survey crosses each link: the root's question goes down, and sums of answers come up.

It follows from the graph and the seed alone, so each block knows the size of every message that
reaches it, and the driver knows when the root has news.
"""

import numpy as np

from pushsaga_ray.arrays import Array
from pushsaga_ray.mixing.links import Links

_NEVER = 2**62


class Timetable:
    """The root asks at the end of round `start`. Each array has a round for each node."""

    def __init__(self, links: Links, start: int) -> None:
        self._links, self.start = links, start
        root, down, up, *_ = links.trees
        self.asked, self.ready, self.delivered = np.full((3, links.graph.nodes), _NEVER)
        """When it hears the question, has its subtree's answer, and its parent hears that."""
        self.asked[root], k = start, start
        while True:
            waiting = self.asked == _NEVER
            waiting[up.receivers[self.delivered[up.senders] == _NEVER]] = True
            self.ready[~waiting & (self.ready == _NEVER)] = k
            if not waiting[root]:
                break
            k += 1
            arrives, (questions, answers) = links.arrives(k), self.sending(k)
            for rounds, children, heard in (
                (self.asked, down.receivers, questions & arrives[down.edges]),
                (self.delivered, up.senders, answers & arrives[up.edges]),
            ):
                rounds[children[heard]] = np.minimum(rounds[children[heard]], k)
        self.end = k

    def sending(self, k: int) -> tuple[Array, Array]:
        """The links of each tree that carry a message of the survey in round k.

        No sender learns of a loss. So on links that may fail it repeats itself, ever more rarely:
        after 1, 2, 3, 4, 6, 8, 12, 16, ... rounds, and more often where most messages are lost.
        """
        _, down, up, *_ = self._links.trees
        ages = k - 1 - np.array([self.asked[down.senders], self.ready[up.senders]])
        is_due = ages == 0
        if self._links.is_random:
            density = 3 * max(1 / self._links.delivery - 1, 1)
            is_due |= (ages > 0) & (ages <= density * (ages & -ages))
        return is_due[0], is_due[1]

    def following(self, spacing: int) -> "Timetable":
        """The next one begins `spacing` rounds after this one did, if this one is over by then."""
        return Timetable(self._links, self.next_start(spacing))

    def next_start(self, spacing: int) -> int:
        return max(self.start + spacing, self.end + 1)
