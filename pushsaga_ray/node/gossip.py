"""How the nodes of a block usually work together: each mixes what its in-neighbours send."""

from typing import TYPE_CHECKING

from pushsaga_ray.arrays import Array
from pushsaga_ray.methods.rounds import Rounds, Setting
from pushsaga_ray.mixing.difference_coding import CompressedMixer
from pushsaga_ray.mixing.mixer import Mixer
from pushsaga_ray.mixing.running_sums import RunningSumMixer

if TYPE_CHECKING:
    from pushsaga_ray.node.block import Block


def by_gossip(block: "Block", owner: Array, number: int) -> tuple[Mixer, Rounds]:
    problem, links = block.problem, block.problem.links
    kind = RunningSumMixer if links.needs_sums else CompressedMixer if links.compressor else Mixer
    mixer = kind(links, owner, number)
    setting = Setting(
        mixer, problem.model.size, problem.dtype, problem.order, problem.mu, problem.local_steps
    )
    return mixer, problem.method.make_rounds(setting)
