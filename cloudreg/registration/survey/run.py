"""Registration with no initial guess: of a whole survey, or of one pair."""

import os
from collections.abc import Iterable
from dataclasses import fields, replace

import numpy as np

from cloudreg.batch.cluster import Client
from cloudreg.io.files import PathLike
from cloudreg.outcomes import CONFIDENCE, NOWHERE, Pair, Survey
from cloudreg.registration.layout.explanations import NO_POSE
from cloudreg.registration.station.reading import sources
from cloudreg.registration.station.reading.sources import CloudLike
from cloudreg.registration.survey.initial import InitialPoses
from cloudreg.registration.survey.preparing import Options, Run
from cloudreg.registration.work import Work
from cloudreg_kernels.core.errors import CloudregError
from cloudreg_kernels.core.transforms import ArrayLike, Similarity


def register(
    clouds: Iterable[CloudLike],
    *,
    reference: int | PathLike | None = None,
    initial: InitialPoses | None = None,
    model: str = "rigid",
    levelled: bool = False,
    voxel: float | None = None,
    no_targets: bool = False,
    confidence: float = CONFIDENCE,
    client: Client | None = None,
) -> Survey:
    """Place every station in one frame, or say which could not be placed and why.

    Args:
        clouds: Each a path, an (n, 3) array, a `Cloud` or an Open3D point cloud, in any order.
            Points that are not finite are left out.
        reference: The number, name or path of the station whose frame is kept. By default, the
            first of the largest connected group, unless it leans and the others are level.
        initial: Rough poses: an earlier survey or its `poses.json`, a list with a transform or
            None for each station, or "files" for the clouds' own frames.
        model: Any model of `fit`. "similarity" finds each station's unknown scale.
        levelled: Keep z as it is, and turn the stations about it alone.
        voxel: The grid for matching, in the reference's units. By default it comes from the data.
        no_targets: Do not look for spheres and checkerboards. Otherwise those found are used.
        confidence: The least probability with which a station is placed.
        client: A `dask.distributed.Client`, whose workers then read the stations and keep them.
            They must see the files under the same paths.

    Returns:
        Each station's pose or the reason why it has none, and the links between the stations.

    Raises:
        CloudregError: A cloud or an option is wrong. A station that cannot be placed is no error.

    Examples:
        On two of the stations that `cloudreg demo` writes:

        >>> import cloudreg
        >>> survey = cloudreg.register(["demo/s0.ply", "demo/s1.laz"])
        >>> [(station.name, station.placed) for station in survey.stations]
        [('s0', True), ('s1', True)]
    """
    if isinstance(clouds, str | os.PathLike) or not isinstance(clouds, Iterable):
        raise CloudregError("register takes a list of stations")
    options = Options(reference, initial, model, levelled, voxel, no_targets, confidence)
    return Run.of(list(clouds), options, Work().on(client)).linked().registration().survey


def register_pair(
    source: CloudLike,
    target: CloudLike,
    *,
    initial: Similarity | ArrayLike | Survey | PathLike | None = None,
    model: str = "rigid",
    levelled: bool = False,
    voxel: float | None = None,
    no_targets: bool = False,
    confidence: float = CONFIDENCE,
) -> Pair:
    """Find the transform that puts one cloud onto another, and say whether to trust it.

    Args:
        source: The cloud to move: a path, an (n, 3) array, a `Cloud` or an Open3D point cloud.
        target: The cloud whose frame is kept.
        initial: A rough transform or 4x4 matrix, an earlier survey or its `poses.json`, or "files".
        model: As for `register`.
        levelled: As for `register`.
        voxel: As for `register`.
        no_targets: As for `register`.
        confidence: The least probability that is accepted.

    Returns:
        The best pose found. Use it only if it is `accepted`.

    Raises:
        CloudregError: A cloud or an option is wrong. A pose that is refused is no error.

    Examples:
        On two of the stations that `cloudreg demo` writes:

        >>> import cloudreg
        >>> pair = cloudreg.register_pair("demo/s1.laz", "demo/s0.ply")
        >>> pair.accepted, pair.reason
        (True, '2 targets and the surfaces agree, and no other pose fits as well')
    """
    of_both = initial is None or isinstance(initial, str | os.PathLike | Survey)
    poses = initial if of_both else [np.eye(4), initial]
    options = Options(0, poses, model, levelled, voxel, no_targets, confidence)
    clouds = [sources.one_station(cloud) for cloud in (target, source)]
    run = Run.of(clouds, options, Work(), labels=("target", "source"))
    survey = run.linked().registration().survey
    if not survey.links:
        unknown = np.full((7, 7), np.nan)
        return Pair(NOWHERE, False, NO_POSE, 0.0, np.nan, unknown, survey.voxel, 0, probability=0.0)
    pair = Pair(**{field.name: getattr(survey.links[0], field.name) for field in fields(Pair)})
    if not pair.accepted:
        return pair
    placed = survey.stations[1]
    return replace(pair, transform=placed.transform, covariance=placed.covariance)
