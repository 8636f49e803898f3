"""Which sightings are of one target."""

from collections.abc import Mapping, Sequence
from itertools import count

import numpy as np
from scipy.spatial import cKDTree

from cloudreg.geodesy.network.observations import Observations
from cloudreg.registration import limits
from cloudreg.registration.station.station import Station
from cloudreg_kernels.core.transforms import Similarity

Groups = Sequence[Mapping[int, Similarity]]  # the poses of linked stations, in voxels


def observations(stations: Sequence[Station], names: Sequence[str], groups: Groups) -> Observations:
    """The sightings of these groups' stations, in their files' coordinates and with no control.

    Found targets are called T1, T2 and so on, in the order of the groups' stations, unless they
    were numbered before. A deviation that is not stated is 0.
    """
    nodes = [node for group in groups for node in group]
    own = [stations[node].targets.rescaled(stations[node].from_file.inverse()) for node in nodes]
    station = np.repeat(nodes, [len(some) for some in own]).astype(int)
    if any(some.ids is not None for some in own):
        keys = [name for some in own if some.ids is not None for name in some.ids]
        numbers = {key: number for number, key in enumerate(dict.fromkeys(keys))}
        ids = list(numbers)
    else:
        first = {
            item: key for group in groups for item, key in _first_sightings(stations, group).items()
        }
        keys = [first[node, row] for node, some in zip(nodes, own) for row in range(len(some))]
        numbers = {key: number for number, key in enumerate(dict.fromkeys(keys))}
        ids = _ids([stations[node].targets.earlier_ids[row : row + 1] for node, row in numbers])
    return Observations(
        stations=list(names),
        files=[station.scan.label for station in stations],
        ids=ids,
        station=station,
        target=np.array([numbers[key] for key in keys], int),
        points=np.concatenate([some.points for some in own]),
        sigmas=np.concatenate([some.sigmas for some in own]),
        kinds=np.concatenate([some.kinds for some in own]),
        stated=True,
        control=np.full((len(ids), 3), np.nan),
        control_sigmas=np.zeros((len(ids), 3)),
        notes=[],
    )


def reach(stations: Sequence[Station]) -> float:
    """The voxels within which a point that is known from elsewhere is one of their targets."""
    sizes = np.concatenate([own.targets.sizes for own in stations])
    return max(limits.SAME_SPOT * sizes.max(initial=0), limits.MOST_MISS)


def _ids(earlier: Sequence[Sequence[str]]) -> list[str]:
    """For each target, its earlier id if it has one that is still free, and otherwise a new one."""
    taken, ids = {name for own in earlier for name in own}, dict[str, None]()
    new = (name for number in count(1) if (name := f"T{number}") not in taken)
    for own in earlier:
        ids[own[0] if own and own[0] not in ids else next(new)] = None
    return list(ids)


def _first_sightings(
    stations: Sequence[Station], poses: Mapping[int, Similarity]
) -> dict[tuple[int, int], tuple[int, int]]:
    """For each sighting, as its station and row, the first one of the same target.

    Two that overlap are one, so a target that was knocked keeps its name, and the adjustment tells.
    """
    items = [(node, row) for node in poses for row in range(len(stations[node].targets))]
    if not items:
        return {}
    own = [(stations[node].targets, poses[node]) for node in poses]
    places = np.concatenate([pose.apply(some.points) for some, pose in own])
    sizes = np.concatenate([some.sizes * pose.scale for some, pose in own])
    kinds = np.concatenate([some.kinds for some, _ in own])
    first, seen_by = {}, dict[int, set[int]]()
    for index, near in enumerate(
        cKDTree(places).query_ball_point(places, limits.SAME_SPOT * sizes)
    ):
        earlier = [
            k
            for k in near
            if k in seen_by and kinds[k] == kinds[index] and items[index][0] not in seen_by[k]
        ]
        home = min(earlier, key=lambda k: np.linalg.norm(places[k] - places[index]), default=index)
        seen_by.setdefault(home, set()).add(items[index][0])
        first[items[index]] = items[home]
    return first
