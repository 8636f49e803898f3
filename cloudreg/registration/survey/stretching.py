"""Stations whose scale is not that of the others, where the model allows none."""

from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from cloudreg.registration.layout.graph import Edge
from cloudreg.registration.survey.adjustment.measuring import Measured

_CLEARLY = 6.0  # standard deviations


def stretches(links: Mapping[Edge, Measured]) -> dict[int, float]:
    """By how much each station is too large, if most of its links say so beyond chance."""
    found: dict[int, list[float]] = defaultdict(list)
    for (source, target), link in links.items():
        clear = link.stretch if abs(link.stretch) > _CLEARLY * link.stretch_sigma else 0.0
        found[source].append(-clear)
        found[target].append(clear)
    most = {node: own for node, own in found.items() if abs(np.sign(own).sum()) > len(own) / 2}
    return {node: float(np.median(own)) for node, own in sorted(most.items())}
