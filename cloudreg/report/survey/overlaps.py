"""How the surfaces that two linked stations share lie under the final poses."""

from typing import NamedTuple

import numpy as np

from cloudreg.io.units import Unit
from cloudreg.outcomes import Link
from cloudreg.registration import limits
from cloudreg.registration.layout.explanations import Verdict
from cloudreg.registration.layout.graph import Edge
from cloudreg.registration.station.reading.thinning import subsample
from cloudreg.registration.station.station import Station
from cloudreg.registration.station.surface import Surface
from cloudreg.registration.survey.adjustment.sharing import shared_sample
from cloudreg.report import colours
from cloudreg.report.delivery.parts import Section
from cloudreg.report.survey.scene import Scene
from cloudreg_kernels.core.transforms import Similarity

_SAMPLES, _FEWEST_IN_PART = 2048, 24
_FEWEST, _DRAWN, _SEARCHED = 6, 60, 768  # points of each station in a section
_RADIUS, _DEPTH = 4.0, 0.25  # the most along a surface and off it, in voxels or in wider spacings
_MOST_TRIES = 16  # of places, for three sections
_PARALLEL = 0.9  # cosine


class Overlap(NamedTuple):
    pair: Edge
    link: Link
    gap: float  # the widest between the shared surfaces; NaN if they share too little
    sections: list[Section]


def overlap_of(pair: Edge, link: Link, verdict: Verdict, scene: Scene, unit: Unit) -> Overlap:
    ends = [(scene.stations[node], scene.poses[node]) for node in pair]
    found = scene.work.run(_measured, pair, link, verdict, ends, unit, scene.removed)
    return Overlap(pair, link, *found)


def _measured(
    pair: Edge,
    link: Link,
    verdict: Verdict,
    ends: list[tuple[Station, Similarity]],
    unit: Unit,
    removed: np.ndarray,
) -> tuple[float, list[Section]]:
    """The gap and the sections, given the two stations with their poses in the scene."""
    (source, source_pose), (target, into_scene) = ends
    best = target.from_file @ link.transform @ source.from_file.inverse()
    final = into_scene.inverse() @ source_pose
    ours, rows = shared_sample(best, source.sampled, target.surface, _SAMPLES)
    ours, theirs = source.corrected(ours, removed), target.corrected(target.surface[rows], removed)
    voxel = verdict.fit.voxel
    cosines = np.sum(ours.normals @ best.rotation.T * theirs.normals, 1)
    # The two faces of a thin wall are no shared surface.
    usable = (cosines if ours.oriented and theirs.oriented else np.abs(cosines)) > 0.98
    roughness = np.hypot(ours.roughness, theirs.roughness)
    usable &= roughness <= limits.ROUGHEST_FLAT * np.median(roughness if len(ours) else 0)
    gaps = _gaps(final.apply(ours.points), best.apply(ours.points), theirs, usable)
    if not (verdict.fit.has_overlap and (usable := np.isfinite(gaps)).any()):
        return np.nan, []

    # Sections go through smooth and dense places that face different ways, the widest gap first.
    poorness = roughness * np.maximum(ours.reach, theirs.reach)
    sections = list[Section]()
    for _ in range(_MOST_TRIES):
        if len(sections) == 3 or not usable.any():
            break
        widest = np.flatnonzero(usable & (gaps >= np.quantile(gaps[usable], 0.8)))
        spot = widest[poorness[widest].argmin()]
        place, normal = theirs.points[spot], theirs.normals[spot]
        size = max(voxel, ours.reach[spot], theirs.reach[spot])
        patches = [
            _patch(source, removed, best, place, normal, size),
            _patch(target, removed, Similarity.identity(), place, normal, size),
        ]
        usable &= np.linalg.norm(theirs.points - place, axis=1) > 2 * size
        if profiles := _profiles(patches, place, normal, final @ best.inverse()):
            rise = float(into_scene.rotation[2] @ normal) if target.has_viewpoint else np.nan
            scaled = [profile * into_scene.scale for profile in profiles]
            sections.append(_section(scaled, pair, _kind(rise), unit))
            usable &= np.abs(theirs.normals @ normal) < 0.7
    return float(np.nanmax(gaps) * into_scene.scale), sections


def _gaps(final: np.ndarray, best: np.ndarray, theirs: Surface, usable: np.ndarray) -> np.ndarray:
    """For each point, the gap of its part: one half of the surfaces that face its way.

    That is the median distance between the surfaces beyond its own noise, but no more than the
    link's best pose would take away. The rest is a warp or a thing that moved, and not the poses.
    """
    apart, curable = (np.sum((final - x) * theirs.normals, 1) for x in (theirs.points, best))
    facings, gaps = np.round(1.4 * theirs.normals) @ [1, 3, 9], np.full(len(final), np.nan)
    for facing in np.unique(facings[usable]):
        rows = np.flatnonzero(usable & (facings == facing))
        rows = rows[np.argsort(final[rows, np.ptp(final[rows], axis=0).argmax()])]
        if halves := min(len(rows) // _FEWEST_IN_PART, 2):
            for part in np.array_split(rows, halves):
                middle = np.median(apart[part])
                # Twice the standard error of a median, from the median deviation.
                noise = 3.7 * np.median(np.abs(apart[part] - middle)) / np.sqrt(len(part))
                seen = np.sqrt(max(middle**2 - noise**2, 0))
                gaps[part] = min(seen, abs(np.median(curable[part])))
    return gaps


def _patch(
    station: Station,
    removed: np.ndarray,
    pose: Similarity,
    place: np.ndarray,
    normal: np.ndarray,
    size: float,
) -> np.ndarray:
    """A station's points on the surface round a place, under the pose, from the nearest."""
    surface = station.surface
    rows = surface.search.nearest(pose.inverse().apply(place)[None], _SEARCHED, _RADIUS * size)[0]
    near = station.corrected(surface[rows[rows >= 0]], removed)
    points = pose.apply(near.points)
    is_on = np.abs(near.normals @ pose.rotation.T @ normal) > _PARALLEL
    return points[is_on & (np.abs((points - place) @ normal) < _DEPTH * size)]


def _profiles(
    patches: list[np.ndarray], place: np.ndarray, normal: np.ndarray, misfit: Similarity
) -> list[np.ndarray]:
    """Each patch (n, 2): along the surface, and over it once the first is moved by the `misfit`.

    The surface is a quadric through both patches, so that a vault is drawn as flat as a wall.
    """
    distances = [np.linalg.norm(patch - place, axis=1) for patch in patches]
    reach = min(own.max(initial=0) for own in distances)
    patches = [subsample(patch[own <= reach], _DRAWN) for patch, own in zip(patches, distances)]
    if min(map(len, patches)) < _FEWEST:
        return []
    axes = np.linalg.svd(normal[None])[2][1:]
    points = np.concatenate(patches)
    u, v = axes @ (points - place).T
    terms, heights = np.c_[u**0, u, v, u * u, u * v, v * v], (points - place) @ normal
    kept = np.ones(len(points), bool)
    for _ in range(3):
        over = heights - terms @ np.linalg.lstsq(terms[kept], heights[kept])[0]
        kept = np.abs(over) <= 4 * np.median(np.abs(over))
    over[: len(patches[0])] += (misfit.apply(patches[0]) - patches[0]) @ normal
    return np.split(np.c_[u if u.std() > v.std() else v, over], [len(patches[0])])


def _kind(rise: float) -> str:
    kinds = {"A floor": rise > 0.9, "A ceiling": rise < -0.9, "A wall": abs(rise) < 0.3}
    return next((name for name, holds in kinds.items() if holds), "A surface")


def _section(profiles: list[np.ndarray], pair: Edge, kind: str, unit: Unit) -> Section:
    apart = abs(np.median(profiles[0][:, 1]) - np.median(profiles[1][:, 1]))
    both = np.concatenate(profiles)
    middle, width = (both[:, 0].min() + both[:, 0].max()) / 2, np.ptp(both[:, 0]) + 1e-12
    # About a hundredth of the width or more, so that a gap of nothing looks like nothing.
    height = max(1.4 * np.quantile(np.abs(both[:, 1]), 0.9), width / 120)
    drawn = [(own - [middle, 0]) / [width / 2, height] for own in profiles]
    return Section(
        f"{kind}: {unit.text(apart)} apart",
        [own[np.abs(own[:, 1]) < 1] for own in drawn],
        colours.of_pair(*pair),
        unit.text(width),
        unit.text(height),
    )
