"""How likely each station is to stand where the best layout puts it, and where else it might.

A rival layout weighs exp(its score - the best score). It counts against two stations if it puts
them otherwise against each other, or leaves them apart.
"""

from collections.abc import Collection, Iterable, Sequence
from functools import cached_property

import numpy as np

from cloudreg.registration.layout.comparisons import Comparison, Comparisons
from cloudreg.registration.layout.graph import Edge, components, spanning
from cloudreg.registration.layout.score import Group

MOST_PLACES = 6


def total(groups: Iterable[Group]) -> float:
    return sum(group.score for group in groups)


class Outlook:
    """The best layout, and its rivals as the rigid pieces of the best that each moves."""

    def __init__(self, layout: list[Group], comparisons: Comparisons) -> None:
        self.layout, self.comparisons = layout, comparisons
        self.poses = np.tile(np.eye(4), (len(comparisons.stations), 1, 1))  # in each one's group
        for group in layout:
            self.poses[group.nodes] = group.poses[group.nodes]
        self._links = self._links_of(layout)
        self._ends = np.array([link.pair for link in self._links], int).reshape(-1, 2)
        self._rivals: dict[int, tuple[float, np.ndarray, np.ndarray, np.ndarray]] = {}
        self.add(layout)

    def add(self, layout: Sequence[Group], behind: float = np.inf) -> None:
        """Take a rival in. It counts as no more than `behind` under the best score."""
        links = frozenset(self._links_of(layout))
        if hash(links) in self._rivals:
            return
        kept = [link in links for link in self._links]
        pieces = components(self._ends[np.array(kept, bool)], len(self.poses))
        firsts = np.unique(pieces, return_index=True)[1]
        homes, moves = -1 - firsts, np.linalg.inv(self.poses[firsts])
        for number, group in enumerate(layout):
            own = group.has[firsts]
            homes[own], moves[own] = number, group.poses[firsts[own]] @ moves[own]
        weight = np.exp(-np.clip(total(self.layout) - total(layout), 0, max(behind, 0)))
        self._rivals[hash(links)] = weight, pieces, homes, moves

    def probabilities(self, anchor: int) -> np.ndarray:
        """For each station, that it stands against this one as the best layout has it."""
        weights, pieces, *_ = self._table
        odds = weights @ (pieces != pieces[:, anchor, None])
        return (pieces[0] == pieces[0, anchor]) / (1 + odds)

    def places(self, node: int, anchor: int) -> list[tuple[float, np.ndarray]]:
        """A station's places in the anchor's frame, each with its probability, likeliest first."""
        weights, pieces, homes, moves = self._table
        ours, theirs = pieces[:, node], pieces[:, anchor]
        is_placed = homes[ours] == homes[theirs]
        counts = ours != theirs if is_placed[0] else is_placed.copy()
        counts[0] = True
        rows = np.flatnonzero(counts & is_placed)
        rows = rows[np.argsort(-weights[rows], kind="stable")]
        back = np.linalg.inv(moves[theirs[rows]] @ self.poses[anchor])
        poses, shares = (
            back @ moves[ours[rows]] @ self.poses[node],
            weights[rows] / (weights @ counts),
        )
        found: list[tuple[float, np.ndarray]] = []
        while len(poses) and len(found) < MOST_PLACES:
            same = self.comparisons.are_one(node, poses, poses[0])
            found.append((float(shares[same].sum()), poses[0]))
            poses, shares = poses[~same], shares[~same]
        return sorted(found, key=lambda place: -place[0])

    def others(
        self, node: int, anchor: int, matrix: np.ndarray
    ) -> tuple[float, list[tuple[float, np.ndarray]]]:
        """The probability of one such place, and the other places."""
        places = self.places(node, anchor)
        same = [self.comparisons.are_one(node, pose[None], matrix)[0] for _, pose in places]
        others = [place for place, is_same in zip(places, same) if not is_same]
        return sum((own[0] for own, is_same in zip(places, same) if is_same), 0.0), others[
            : MOST_PLACES - 1
        ]

    def sure_groups(
        self, confidence: float, first: int | None, forbidden: Collection[Edge]
    ) -> np.ndarray:
        """A number for each station, shared by those that hold together so surely.

        Args:
            first: The station that its group's probabilities are against, if not the lowest.
        """
        ends = np.array([link.pair for link in self.links(forbidden)], int).reshape(-1, 2)
        homes = np.full(len(self.poses), -1)
        while (left := homes < 0).any():
            anchor = first if first is not None and left[first] else int(left.argmax())
            sure = left & (self.probabilities(anchor) >= confidence)
            labels = components(ends[sure[ends].all(1)], len(left))
            homes[labels == labels[anchor]] = anchor
        return homes

    def tree(self, homes: np.ndarray, forbidden: Collection[Edge] = ()) -> list[Comparison]:
        """The best links that span those groups, but for the ties among held stations."""
        links = [x for x in self.links(forbidden) if homes[x.pair[0]] == homes[x.pair[1]]]
        links.sort(key=lambda one: self.comparisons.rank(one) if one.searched else -np.inf)
        ends = np.array([one.pair for one in links], int).reshape(-1, 2)
        return [links[k] for k in spanning(ends, np.arange(len(links), 0, -1)) if links[k].searched]

    def links(self, forbidden: Collection[Edge] = ()) -> list[Comparison]:
        """Those of the best layout that are allowed, and could hold two stations together."""
        model = self.comparisons.model
        return [
            x
            for x in self._links
            if x.credit > model.apart and not (x.searched and x.pair in forbidden)
        ]

    @staticmethod
    def _links_of(layout: Iterable[Group]) -> list[Comparison]:
        return [link for group in layout for link in group.compared[group.terms[:, 0] > 0]]

    @cached_property
    def _table(self) -> tuple[np.ndarray, ...]:
        """Weights (r,), from the best; and pieces (r, n), which are rows of homes and moves."""
        weights, pieces, homes, moves = zip(*self._rivals.values())
        starts = np.cumsum([0, *map(len, homes)], dtype=np.int32)[:-1, None]
        return np.array(weights), pieces + starts, np.concatenate(homes), np.concatenate(moves)
