"""Why each group that is left apart could not be joined."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from cloudreg.registration.pair.verdict import MIRRORED, Verdict
from cloudreg.registration.station.station import Station
from cloudreg.registration.survey.graph import Edge
from cloudreg.registration.survey.linking.groups import Candidate, Group, Join
from cloudreg.registration.survey.linking.joining import Joining
from cloudreg.registration.survey.linking.rivals import Tie

_CLASH = "it fits by itself, but not with the stations that overlap these two"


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
        ways = sorted(joining.joins_from(group), key=lambda way: -len(way.other(group)))
        for way in ways:
            if joining.rivals.trial(way).is_passed and (tie := joining.tie(way)):
                return way.candidate, _in_words(tie, group, stations, names)
        if ways:
            return ways[0].candidate, _CLASH
        tries = (best[pair] for pair in filter(group.has_one_end_of, best))
        closest = min(tries, key=lambda candidate: candidate.rank, default=None)
        return (closest, closest.fault or _CLASH) if closest else None

    smaller = sorted(joining.groups, key=lambda group: (-len(group), min(group.poses)))[1:]
    return {one.pair: Verdict(one.fit, why) for one, why in filter(None, map(refusal, smaller))}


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
