"""What the adjustment of a survey found wrong with its targets, control and links, in words."""

from collections.abc import Callable, Iterable

import numpy as np

from cloudreg.geodesy.network.links import FRAME
from cloudreg.geodesy.network.observations import CONTROL
from cloudreg.geodesy.network.outcome import Network, Rejection
from cloudreg.geodesy.network.solving import Solution
from cloudreg.io.names import listing
from cloudreg.io.units import Unit


def notes(solution: Solution, network: Network, harmless: float, unit: Unit) -> list[str]:
    """What was set aside, and no longer affects the result.

    Args:
        harmless: The error of a link that is not worth a word.
    """
    by_target: dict[tuple[str, bool], list[Rejection]] = {}
    for one in solution.rejected:
        by_target.setdefault((one.id, one.station == CONTROL), []).append(one)
    said = [_rejected(some, solution, network, unit) for some in by_target.values()]
    links, names = solution.problem.links, solution.problem.seen.stations
    for row in dict.fromkeys(solution.weakened):
        source, target = names[links.source[row]], links.target[row]
        if target == FRAME:
            said.append(f"{source} is not as level as the other stations")
        elif (miss := solution.link_miss(row)) > harmless:
            said.append(
                f"the link of {source} to {names[target]} is {unit.text(miss)} off the other "
                "observations, and is given less weight"
            )
    return said


def doubts(solution: Solution, unit: Unit) -> list[str]:
    """What is wrong, and may still affect the result."""
    said = [] if solution.converged else ["the adjustment did not converge"]
    said += unsettled(solution.rejected, unit.text)
    if solution.blunder_left:
        station, name = solution.blunder_left
        said.append(f"{name} of {station} is a likely blunder, and is still in the adjustment")
    return said


def unsettled(rejected: Iterable[Rejection], length: Callable[[float], str]) -> list[str]:
    """A doubt on each observation that was left out, if another target may be the wrong one."""
    return [
        f"{one.id} of {one.station} was left out, but {listing(others)} could as well be the one "
        f"that is {length(one.size)} off"
        for one in rejected
        if (others := [other for other in one.alike if not other.startswith(f"{one.id} of ")])
    ]


def _rejected(some: list[Rejection], solution: Solution, network: Network, unit: Unit) -> str:
    name, size = some[0].id, unit.text(float(np.mean([one.size for one in some])))
    if some[0].station == CONTROL:
        moved = ", or its target was moved" * any(
            x.startswith(f"{name} of ") for x in some[0].alike
        )
        return f"the control point {name} is {size} off{moved}; it is not used"
    seen = solution.problem.seen
    kind = seen.kinds[seen.target == seen.ids.index(name)][0]
    place = "({:z.2f}, {:z.2f}, {:z.2f})".format(*network.points[network.ids.index(name)])
    others = listing([one.station for one in some])
    kept = [station for station, own in network.observations if own == name]
    return (
        f"{name}, the {kind} at {place}, seems to have been moved by {size} between "
        f"{listing(kept)} and {others}; where {others} saw it is not used"
    )
