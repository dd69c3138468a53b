"""Random draws without state: each is a hash of (seed, purpose, node or edge, round).

Whoever needs a draw computes it, so placement, checkpoints and restarts cannot change it.
"""

import numpy as np

from pushsaga_ray.arrays import Array
from pushsaga_ray.compiled import Kernel, device

SAMPLE, SNAPSHOT, LINK_USE, LINK_LOSS, DROPOUT, NODE_USE, LINK_DELAY = range(7)


@device
def _scramble(state: np.uint64, word: int) -> np.uint64:
    """Absorb one word with the SplitMix64 output function."""
    h = state + np.uint64(word) + np.uint64(0x9E3779B97F4A7C15)
    h = (h ^ (h >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    h = (h ^ (h >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return h ^ (h >> np.uint64(31))


@device
def uniform(seed: int, purpose: int, who: int, k: int) -> float:
    """A number in [0, 1)."""
    h = _scramble(_scramble(_scramble(_scramble(np.uint64(0), seed), purpose), who), k)
    return float(h >> np.uint64(11)) * 2.0**-53


@Kernel
def _fill(seed: int, purpose: int, who: Array, k: int, out: Array) -> None:
    for i in range(len(who)):
        out[i] = uniform(seed, purpose, who[i], k)


@Kernel
def _fill_chain(
    seed: int, purpose: int, who: Array, k: int, enter: float, leave: float, out: Array
) -> None:
    for i in range(len(who)):
        past, chance = k, uniform(seed, purpose, who[i], k)
        while enter <= chance < 1 - leave:
            past -= 1
            chance = uniform(seed, purpose, who[i], past)
        out[i] = chance < enter


def chain(seed: int, purpose: int, who: Array, k: int, enter: float, leave: float) -> Array:
    """For each of `who`, whether a two-state Markov chain is on in round k.

    A draw turns it on with probability `enter`, turns it off with probability `leave`, and else
    leaves it. So the last round whose draw did either decides, and no state need be kept.
    """
    out = np.empty(len(who), bool)
    _fill_chain(seed, purpose, who, k, enter, leave, out)
    return out


def uniforms(seed: int, purpose: int, who: Array, k: int) -> Array:
    """`uniform` for each of `who`."""
    out = np.empty(len(who))
    _fill(seed, purpose, who, k, out)
    return out
