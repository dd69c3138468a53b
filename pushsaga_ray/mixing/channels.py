"""Mixing any list of arrays in one exchange, each with weights of its own."""

from collections.abc import Generator, Sequence

import numpy as np

from pushsaga_ray.arrays import Array
from pushsaga_ray.mixing.exchange import Exchange
from pushsaga_ray.mixing.matrices import edge_weights
from pushsaga_ray.mixing.mixer import Mixer
from pushsaga_ray.mixing.requests import Request


class Channels:
    """A request travels in a *channel*: an array of the mixer, with ghost rows and link state.

    A channel is known by the request's place in the round and by its width. What a link owes
    therefore reaches the same variable in a later round.
    """

    def __init__(self, mixer: Mixer, y: Array) -> None:
        self._mixer, self._y = mixer, y
        self._channels: dict[tuple[int, int, int], Array] = {}

    def mixed(
        self, k: int, turn: int, requests: Sequence[Request]
    ) -> Generator[Exchange, None, list[Array]]:
        """The answers to the requests of round k's exchange number `turn`, as new arrays."""
        mixer, nodes, channels = self._mixer, len(self._mixer.nodes), []
        for position, (_, v, _) in enumerate(requests):
            channel = self._channel(turn, position, v.size // nodes)
            channel[:nodes] = v.reshape(nodes, -1)
            channels.append(channel)
        # On random links the push-sum weights decide what a node holds back, so they go along.
        weighs = turn == 0 and mixer.links.is_random
        yield from mixer.exchange(k, *channels, *[self._y] * weighs)
        if weighs:
            mixer.mix(self._y)
        answers = []
        for channel, request in zip(channels, requests, strict=True):
            if request.matrix is None:
                mixer.mix(channel, weights=request.weights)
            else:
                mixer.mix_with(channel, edge_weights(request, mixer.links, k))
            answers.append(channel[:nodes].reshape(request.array.shape).copy())
        return answers

    def start(self) -> None:
        """The links forget what they owed."""
        self._y[:] = 1
        for views in self._mixer.memory().values():
            for view in views:
                view[...] = 0

    def memory(self) -> dict[str, list[Array]]:
        """With a list of the channels, from which `reopen` makes room for their link state."""
        nodes, places = len(self._mixer.nodes), np.array(list(self._channels), np.int64).ravel()
        return {"y": list(self._y[:nodes]), "channels": [places] * nodes}

    def reopen(self, saved: dict[str, Array]) -> None:
        for place in saved["channels"].reshape(-1, 3).tolist():
            self._channel(*place)

    def _channel(self, *place: int) -> Array:
        turn, position, width = place
        if (channel := self._channels.get((turn, position, width))) is None:
            channel = np.zeros((len(self._y), width), self._y.dtype)
            self._channels[turn, position, width] = channel
            self._mixer.carry(f"{turn}_{position}_{width}", channel)
        return channel
