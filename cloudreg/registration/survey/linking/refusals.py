"""Why each group that is left apart could not be joined, and why an edit could not."""

from collections.abc import Collection, Mapping, Sequence
from functools import reduce

import numpy as np

from cloudreg.io.names import listing
from cloudreg.registration.pair.evidence import NOTHING, Balance
from cloudreg.registration.pair.verdict import MIRRORED, Verdict
from cloudreg.registration.station.station import Station
from cloudreg.registration.survey.graph import Edge
from cloudreg.registration.survey.linking.by_spots import Spots
from cloudreg.registration.survey.linking.groups import Candidate, Group, Join
from cloudreg.registration.survey.linking.joining import Joining
from cloudreg.registration.survey.linking.rivals import Tie
from cloudreg_kernels.core.transforms import Similarity

FORBIDDEN = "the edits forbid this link"
CLASH = "it fits by itself, but not with the stations that overlap these two"


def of(
    joining: Joining,
    best: Mapping[Edge, Candidate],
    mirrored: Collection[Edge],
    stations: Sequence[Station],
    names: Sequence[str],
) -> dict[Edge, Verdict]:
    """For each group but the largest, its best try at a link and why that was refused.

    Args:
        best: The best candidate of each pair that was tried.
        mirrored: The pairs that fit better with one station mirrored.
    """

    def refusal(group: Group) -> tuple[Candidate, str] | None:
        if pair := next(filter(group.has_one_end_of, sorted(mirrored)), None):
            return best[pair], MIRRORED
        ways = joining.joins_from(group)
        ways.sort(key=lambda x: (joining.unsettled.is_distant(x.candidate), -len(x.other(group))))
        for way in ways:
            if joining.rivals.trial(way).is_passed and (tie := joining.tie(way)):
                return way.candidate, _in_words(tie, group, stations, names)
        for way in ways:
            if way.candidate.pair in joining.forbidden and joining.rivals.trial(way).is_passed:
                return way.candidate, FORBIDDEN
        if ways:
            return ways[0].candidate, CLASH
        tries = (best[pair] for pair in filter(group.has_one_end_of, best))
        closest = min(tries, key=lambda candidate: candidate.rank, default=None)
        return (closest, closest.fault or CLASH) if closest else None

    smaller = sorted(joining.groups, key=lambda group: (-len(group), min(group.poses)))[1:]
    return {one.pair: Verdict(one.fit, why) for one, why in filter(None, map(refusal, smaller))}


def of_edits(
    joining: Joining,
    joins: Sequence[tuple[Spots, Candidate | None]],
    astray: Sequence[Edge],
    names: Sequence[str],
) -> list[str]:
    """The joins of the edits, and the held poses, that the clouds contradict.

    Args:
        astray: Pairs of one group that fit well, but elsewhere.
    """
    doubts = []
    for spots, candidate in joins:
        if why := _against(joining, spots, candidate):
            source, target = (names[node] for node in spots.pair)
            doubts.append(f"the clouds contradict the join of {target} and {source}: {why}")
    moved = {node for pair in astray if set(pair) <= set(joining.held) for node in pair}
    if clashing := [names[x] for x in joining.held if x in moved or not _holds(joining, x)]:
        doubts.append(f"the clouds contradict the held poses of {listing(clashing)}")
    return doubts


def _against(joining: Joining, spots: Spots, candidate: Candidate | None) -> str | None:
    if both := next((x for x in joining.groups if all(node in x for node in spots.pair)), None):
        pose = np.linalg.solve(both.poses[spots.pair[1]], both.poses[spots.pair[0]])
        if spots.suit(Similarity.from_matrix(pose)):
            return None
        return "they are placed otherwise; if that is wrong, forbid the links that hold them there"
    if candidate is None:
        more = "; unless both scans are levelled, give three" * (len(spots.ours) < 3)
        return f"no pose of theirs brings the spots together{more}"
    return candidate.fault or CLASH


def _holds(joining: Joining, node: int) -> bool:
    """Whether a held station does not clash with the others that are held."""
    whole = joining.group_of(node)
    alone, others = whole.part([node]), whole.part(set(joining.held) - {node})
    if not len(others):
        return True
    near = (x for x in joining.rivals.comparisons.across(alone, others, np.eye(4)) if any(x))
    return not reduce(Balance.plus, near, NOTHING).clashes


def _in_words(tie: Tie, group: Group, stations: Sequence[Station], names: Sequence[str]) -> str:
    """Both places, each as a station's position and heading in the file of its neighbour."""

    def place(join: Join) -> str:
        (ours, theirs), pose = join.candidate.pair, join.candidate.fit.pose
        if theirs in group or (ours not in group and len(join.source) > len(join.target)):
            ours, theirs, pose = theirs, ours, pose.inverse()
        position = stations[theirs].from_file.inverse().apply(pose.translation)
        digits = max(0, int(np.ceil(np.log10(stations[theirs].from_file.scale))))
        heading = round(np.degrees(np.arctan2(pose.rotation[1, 0], pose.rotation[0, 0]))) % 360
        numbers = ", ".join(f"{x:z.{digits}f}" for x in position)
        return f"{names[ours]} stands at ({numbers}) in {names[theirs]}, turned {heading}°"

    other = " and ".join(map(place, tie.rivals))
    return f"another pose fits as well: either {place(tie.join)}, or {other}"
