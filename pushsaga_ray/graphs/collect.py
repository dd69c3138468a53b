"""From a listing to one weight for each link, with notes on what is merged or unused."""

import re
from collections.abc import Iterable, Iterator
from functools import cache

from pushsaga_ray.errors import InputError, some
from pushsaga_ray.graphs.listing import (
    GraphOptions,
    Link,
    Listing,
    means_weight,
    require_few_nodes,
    weight_of,
    where,
)
from pushsaga_ray.graphs.sites import name_key

Ends = tuple[int, int]
_COSMETIC = re.compile(r"(?i)id|key|graphics|(font|arrow|fill).*|color|style|pos|lp|shape_type")


class Collected:
    """`ids` are the nodes as they first appear, and `weights` is by pairs of their places."""

    def __init__(self, listing: Listing, options: GraphOptions, origin: str) -> None:
        self._options, self._origin = options, origin
        self._adds = listing.is_multigraph and not options.lossy
        are_alike = len(set(map(name_key, listing.labels))) < len(listing.labels)
        self._key = str if are_alike and not options.bare else name_key
        self.ids: list[str] = []
        self.weights: dict[Ends, float] = {}
        self._by_key: dict[str, int] = {}
        self._by_spelling: dict[str, int] = {}
        self._repeated: dict[Ends, None] = {}
        self._unused: dict[str, None] = {}
        self._renamed: dict[str, None] = {}
        for name in listing.labels:
            self._place(name)
        self._add(listing.links if options.lossy else self._weighed(listing.links))
        if not self.ids:
            raise InputError(f"{origin} has no nodes.")

    def notes(self) -> Iterator[str]:
        origin, ids = self._origin, self.ids
        if self._renamed:
            yield f"{origin}: the links are weighted by {some(map(repr, self._renamed))}."
        if self._unused:
            yield (
                f"{origin}: no use is made of the links' {some(map(repr, self._unused))}. To "
                "weight the links by a column or an attribute, name it `weight`."
            )
        if self._repeated:
            links = some(f"{ids[a]} → {ids[b]}" for a, b in self._repeated)
            yield f"{origin} repeats {links}. " + (
                "Parallel links are added up."
                if self._adds
                else "Each counts once. To make a link count for more, give it a larger weight."
            )
        if merged := [f"{a!r} is {ids[i]!r}" for a, i in self._by_spelling.items() if a != ids[i]]:
            yield f"{origin}: names that differ only in spelling are one node: {some(merged)}."

    def _place(self, name: str) -> int:
        if name not in self._by_spelling:
            self._by_spelling[name] = self._by_key.setdefault(self._key(name), len(self.ids))
            if len(self._by_key) > len(self.ids):
                self.ids.append(name)
                require_few_nodes(len(self.ids), self._origin)
        return self._by_spelling[name]

    def _weighed(self, links: Iterable[Link]) -> Iterator[Link]:
        """The links, with the weights that they hold under another name."""
        is_weight, is_cosmetic = cache(means_weight), cache(_COSMETIC.fullmatch)
        for link in links:
            for name, value in link.attributes.items():
                if name == "weight" or value is None or is_cosmetic(name := str(name)):
                    continue
                if link.weight is None and is_weight(name):
                    link, self._renamed[name] = link._replace(weight=value), None
                else:
                    self._unused[name] = None
            yield link

    def _add(self, links: Iterable[Link]) -> None:
        options, weights = self._options, self.weights
        ways_back: dict[Ends, float] = {}
        is_weighted = None
        for link in links:
            ends = self._place(link.source), self._place(link.target)
            given = weight_of(link, self._origin, options.bare)
            weight, back = given or 1.0, ends[::-1]
            if is_weighted is None:
                is_weighted = given is not None
            if is_weighted != (given is not None):
                raise InputError(
                    f"{where(self._origin, link.line)}: give every edge a weight, or none."
                )
            both_ways = link.two_way and not options.lossy and back != ends
            if ends in weights and not (link.two_way and back in self._repeated):
                self._repeated[ends] = None
            for way in (ends, back) if both_ways and self._adds else (ends,):
                if self._adds:
                    weights[way] = weights.get(way, 0) + weight
                elif weights.setdefault(way, weight) != weight:
                    raise InputError(
                        f"{where(self._origin, link.line)}: {link.source} → {link.target} is "
                        "listed twice, with two weights."
                    )
            if link.two_way or options.undirected:
                ways_back[back] = weights[ends]
        self.weights = ways_back | weights
