"""The layout with the best score, and the other layouts that come near it.

Groups are joined by what that gains, from several starts. Then each part of the result is cut off,
and tried in every other place. A better layout takes over, and the rest are its rivals.
"""

import heapq
from collections.abc import Collection, Hashable, Iterator, Sequence

import numpy as np

from cloudreg.registration.layout.comparisons import Comparison, Comparisons
from cloudreg.registration.layout.model import NEGLIGIBLE
from cloudreg.registration.layout.probabilities import Outlook, total
from cloudreg.registration.layout.score import Group, Join, group_at, tried

Layout = list[Group]

_STARTS, _JITTER = 4, 4.0  # the later starts take joins in an order that is off by so much
_FOLLOWED = 3  # other places of a part, from which the rest is joined anew
_MOST_PASSES = 8
_SMALL = 8  # stations of a piece that may find a new place by any of its links
_THOROUGH = 50  # stations of a survey in which more than those pieces are joined anew
_CELL = 2.0  # voxels


def best_layout(comparisons: Comparisons, last: Sequence[Group] = ()) -> Outlook:
    """That of all that is compared so far. The `last` round's layout is one more start."""
    stations, held = comparisons.stations, comparisons.held
    unmoved = np.broadcast_to(np.eye(4), (len(stations), 4, 4))
    free = (node for node, one in enumerate(stations) if not (one.is_blank or node in held))
    apart = [Group(np.array([node]), unmoved, comparisons.model.apart) for node in free]
    apart += [group_at(held, comparisons)] if held else []
    if not apart:
        return Outlook([], comparisons)
    rng, count = np.random.default_rng(0), len(comparisons.links)
    starts = [
        _completed(
            _completed(apart, comparisons, (), rng.exponential(_JITTER * (k > 0), count)),
            comparisons,
        )
        for k in range(_STARTS if len(apart) > 2 else 1)
    ]
    again = (group_at({k: own.poses[k] for k in own.nodes}, comparisons) for own in last)
    if kept := [piece for own in again for piece in own.pieces(own.has, comparisons)]:
        starts.append(_completed(kept, comparisons))
    layout = max(starts, key=total)
    for _ in range(_MOST_PASSES):
        outlook = _with_like_places(layout, comparisons)
        for side in list(_sides(layout, comparisons)):
            for other in _otherwise(layout, side, comparisons):
                if total(other) > total(layout) + 1e-6:
                    layout = _completed(other, comparisons)
                    break
                if layout is outlook.layout:
                    outlook.add(other)
        if layout is outlook.layout:
            break
        starts.append(outlook.layout)
    outlook = outlook if layout is outlook.layout else _with_like_places(layout, comparisons)
    for other in starts:
        outlook.add(other)
    return outlook


def ways(
    group: Group,
    others: Sequence[Group],
    comparisons: Comparisons,
    least: float,
    barred: Collection[Comparison] = (),
) -> list[Join]:
    """The joins of a group to any of the others that gain over `least`, each at its own place."""
    groups, joins = [group, *others], dict[Hashable, Join]()
    homes = _homes(groups)
    ends = homes[comparisons.ends]
    rows = (ends >= 0).all(1) & ((ends == 0).sum(1) == 1) & (comparisons.bounds > least)
    for link, (a, b) in zip(comparisons.links[rows], ends[rows].tolist()):
        if link not in barred:
            join = Join(link, groups[a], groups[b])
            joins.setdefault(_place(join, comparisons), join)
    found: list[Join] = []
    for join in tried(list(joins.values()), comparisons, least, barred):
        if not any(join.link in better.compared for better in found):
            found.append(join)
    return found


def _completed(
    groups: Layout,
    comparisons: Comparisons,
    barred: Collection[Comparison] = (),
    handicaps: np.ndarray | None = None,
    around: np.ndarray | None = None,
) -> Layout:
    """The groups, joined while that gains, by the greatest gain less its link's handicap first.

    A join gains less as its groups grow. So it is tried only when it might be the next.

    Args:
        around: A mask of the stations whose links are worth trying, if not all are.
    """
    groups, homes = list(groups), _homes(groups)
    handicaps = np.zeros(len(comparisons.links)) if handicaps is None else handicaps
    ends = homes[comparisons.ends]
    is_open = (ends[:, 0] != ends[:, 1]) & (comparisons.bounds > 0)
    rows = np.flatnonzero(is_open if around is None else is_open & around[comparisons.ends].any(1))
    queue = sorted(zip((handicaps + comparisons.turns)[rows].tolist(), rows.tolist()))
    waiting, failed = dict[int, Join](), set[Hashable]()
    while queue:
        link = comparisons.links[row := heapq.heappop(queue)[1]]
        source, target = (groups[homes[node]] for node in link.pair)
        if source is target or link in barred:
            continue
        join = waiting.pop(row, None)
        if not (join and join.source is source and join.target is target):
            place = _place(join := Join(link, source, target), comparisons)
            if place in failed or not tried([join], comparisons, 0, barred):
                failed.add(place)
                continue
            if queue and (key := handicaps[row] - join.gain) > queue[0][0] + 1:
                waiting[row] = join
                heapq.heappush(queue, (key, row))
                continue
        homes[source.nodes] = home = homes[target.nodes[0]]
        groups[home] = join.joined()
    return [groups[home] for home in np.unique(homes[homes >= 0])]


def _with_like_places(layout: Layout, comparisons: Comparisons) -> Outlook:
    """The outlook in which each link that nothing leads to may be to a place that looks the same.

    That place need not be in the data. It shows only by what differs, where little else does.
    """
    outlook, model = Outlook(layout, comparisons), comparisons.model
    every = outlook.links()
    priors = comparisons.priors.given({link.pair for link in every})
    expected = {link for link in every if link.is_expected(priors)}
    for whole in layout:
        for side in whole.cuts(expected):
            links = [link.support for link in whole.links_across(side)]
            parts = [whole.part(has, comparisons) for has in (side, ~side)]
            cost = (whole.cost - sum(part.cost for part in parts)) / len(links)
            odds = model.by_rarity(links, priors.missing, cost)
            outlook.add([*parts, *(x for x in layout if x is not whole)], odds)
    return outlook


def _sides(layout: Layout, comparisons: Comparisons) -> Iterator[np.ndarray]:
    """Masks of each group, of each station, and of the smaller side of each link."""
    count, held = len(comparisons.stations), list(comparisons.held)
    for group in layout:
        hubs = np.flatnonzero(np.bincount(group.ends[group.tree].ravel()) > 1)
        found = [group.has] * (len(layout) > 1) + group.cuts()
        found += [np.arange(count) == node for node in hubs]
        yield from (side for side in found if len(set(side[held])) < 2)


def _otherwise(layout: Layout, side: np.ndarray, comparisons: Comparisons) -> Iterator[Layout]:
    """Layouts in which those stations stand apart, or at another place."""
    whole = next(group for group in layout if group.has[side.argmax()])
    part, *more = whole.pieces(side, comparisons)
    rest = whole.pieces(~side, comparisons)
    others = [*more, *rest, *(group for group in layout if group is not whole)]
    barred = set(whole.links_across(side))
    # Far from the cut, a join that failed before would fail again.
    around = np.zeros_like(side)
    for piece in (*more, *rest):
        around[piece.nodes] = len(piece) <= _SMALL
    if len(side) <= _THOROUGH:  # the part may have stood in the way of its neighbours' joins
        around[[node for link in barred for node in link.pair]] = True
        around[part.nodes] |= len(part) <= _SMALL
    if rest:
        yield [part, *others]
    if rest and len(others) > 1:
        yield _completed([part, *others], comparisons, barred, around=around)
    # Where the rest falls to pieces, the part's new place may let it make up for their links.
    least = min(whole.score - total([part, *more, *rest]), comparisons.model.most) - NEGLIGIBLE
    for rank, join in enumerate(ways(part, others, comparisons, least, barred)):
        moved = [join.joined(), *(x for x in others if x not in (join.source, join.target))]
        is_followed = rank < _FOLLOWED and rest and len(moved) > 1
        yield _completed(moved, comparisons, barred, around=around) if is_followed else moved


def _place(join: Join, comparisons: Comparisons) -> Hashable:
    """A key that is the same for most joins that put two groups together in one way."""
    small, large = sorted((join.source, join.target), key=lambda x: (len(x), x.nodes[0]))
    node, move = small.nodes[0], join.move if small is join.source else np.linalg.inv(join.move)
    corners = move @ small.poses[node] @ comparisons.outlines[node].T
    ends = (node, len(small), large.nodes[0], len(large))
    return ends, np.rint(corners / _CELL).astype(int).tobytes()


def _homes(groups: Sequence[Group]) -> np.ndarray:
    """The number of each station's group, or -1."""
    homes = np.full(len(groups[0].poses), -1)
    for number, group in enumerate(groups):
        homes[group.nodes] = number
    return homes
