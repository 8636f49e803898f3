"""Where the groups that are left apart might stand, for a person to choose."""

from collections.abc import Mapping
from itertools import islice
from typing import NamedTuple

from cloudreg.registration.pair import verdict
from cloudreg.registration.survey.graph import Edge
from cloudreg.registration.survey.linking.groups import Candidate, Group, Join, Places
from cloudreg.registration.survey.linking.joining import Joining
from cloudreg.registration.survey.linking.refusals import CLASH, FORBIDDEN
from cloudreg_kernels.core.transforms import Similarity

_MOST_PLACES, _MOST_TRIED = 6, 24


class Place(NamedTuple):
    station: int
    beside: int  # a station of another group
    pose: Similarity  # from the voxels of the one into those of the other
    obstacle: str | None  # why an edit could not choose it


def likely_places(joining: Joining, best: Mapping[Edge, Candidate]) -> list[Place]:
    """The distinct places of each group in the largest one, from the best.

    Those that an edit could not choose are given only if there are no others, and then two.
    """
    main = max(joining.groups, key=lambda x: (len(x), -min(x.poses)), default=None)
    places = []
    for group in joining.groups:
        if main and group is not main:
            ways = _distinct(joining, group, main, best)
            found = [_place(joining, way, group) for way in ways]
            places += [one for one in found if not one.obstacle][:_MOST_PLACES] or found[:2]
    return places


def _distinct(
    joining: Joining, group: Group, main: Group, best: Mapping[Edge, Candidate]
) -> list[Join]:
    tries = (
        x for pair, x in best.items() if group.has_one_end_of(pair) & main.has_one_end_of(pair)
    )
    ways = joining.rivals.joins(group, main) or [
        Join(x, *((group, main) if x.pair[0] in group else (main, group)))
        for x in sorted(tries, key=lambda x: x.rank)
    ]
    ways = [way for way in ways if not joining.unsettled.sets_aside(way.candidate)]
    places = Places(group, main, joining.stations)
    ranked = sorted(ways, key=lambda way: way.candidate.pair in joining.forbidden)
    return list(islice(filter(places.add, ranked), _MOST_TRIED))


def _place(joining: Joining, way: Join, group: Group) -> Place:
    link = way.candidate
    obstacle = FORBIDDEN if link.pair in joining.forbidden else verdict.fault(link.fit, True)
    obstacle = obstacle or (None if joining.rivals.trial(way).is_passed else CLASH)
    pose = link.fit.pose if way.source is group else link.fit.pose.inverse()
    return Place(way.end_in(group), way.end_in(way.other(group)), pose, obstacle)
