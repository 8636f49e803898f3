"""Batched 3D similarity transforms and laser-scan registration, on JAX."""

from typing import TYPE_CHECKING

from cloudreg_kernels.core.lazy import exports

if TYPE_CHECKING:
    from cloudreg import classical, geodesy, workflows
    from cloudreg.batch.estimators import fit, fit_conformal, ransac, refine
    from cloudreg.geodesy.network.adjusting import adjust
    from cloudreg.geodesy.network.outcome import Network
    from cloudreg.io.cloud import Cloud
    from cloudreg.io.formats import read
    from cloudreg.io.saved.transforms import read_transform
    from cloudreg.outcomes import Link, Pair, Placement, Survey, Target
    from cloudreg.registration.finding import find_targets
    from cloudreg.registration.survey.run import register, register_pair
    from cloudreg.simulation.studies.noise import Noise
    from cloudreg.simulation.studies.running import simulate
    from cloudreg.simulation.studies.spread import Spread
    from cloudreg.simulation.studies.study import Study, read_study
    from cloudreg.version import __version__
    from cloudreg_kernels.closed_form.solver import Fit
    from cloudreg_kernels.conformal.estimate import ConformalFit
    from cloudreg_kernels.conformal.transform import Conformal
    from cloudreg_kernels.consensus.estimate import RobustFit
    from cloudreg_kernels.core.errors import CloudregError
    from cloudreg_kernels.core.status import Status
    from cloudreg_kernels.core.transforms import Similarity
    from cloudreg_kernels.least_squares.adjustment import Refined

__all__ = [
    "Cloud",
    "CloudregError",
    "Conformal",
    "ConformalFit",
    "Fit",
    "Link",
    "Network",
    "Noise",
    "Pair",
    "Placement",
    "Refined",
    "RobustFit",
    "Similarity",
    "Spread",
    "Status",
    "Study",
    "Survey",
    "Target",
    "__version__",
    "adjust",
    "classical",
    "find_targets",
    "fit",
    "fit_conformal",
    "geodesy",
    "ransac",
    "read",
    "read_study",
    "read_transform",
    "refine",
    "register",
    "register_pair",
    "simulate",
    "workflows",
]

__getattr__, __dir__ = exports(
    __name__,
    Cloud="cloudreg.io.cloud",
    CloudregError="cloudreg_kernels.core.errors",
    Conformal="cloudreg_kernels.conformal.transform",
    ConformalFit="cloudreg_kernels.conformal.estimate",
    Fit="cloudreg_kernels.closed_form.solver",
    Link="cloudreg.outcomes",
    Network="cloudreg.geodesy.network.outcome",
    Noise="cloudreg.simulation.studies.noise",
    Pair="cloudreg.outcomes",
    Placement="cloudreg.outcomes",
    Refined="cloudreg_kernels.least_squares.adjustment",
    RobustFit="cloudreg_kernels.consensus.estimate",
    Similarity="cloudreg_kernels.core.transforms",
    Spread="cloudreg.simulation.studies.spread",
    Status="cloudreg_kernels.core.status",
    Study="cloudreg.simulation.studies.study",
    Survey="cloudreg.outcomes",
    Target="cloudreg.outcomes",
    __version__="cloudreg.version",
    adjust="cloudreg.geodesy.network.adjusting",
    classical="cloudreg.classical",
    find_targets="cloudreg.registration.finding",
    fit="cloudreg.batch.estimators",
    fit_conformal="cloudreg.batch.estimators",
    geodesy="cloudreg.geodesy",
    ransac="cloudreg.batch.estimators",
    read="cloudreg.io.formats",
    read_study="cloudreg.simulation.studies.study",
    read_transform="cloudreg.io.saved.transforms",
    refine="cloudreg.batch.estimators",
    register="cloudreg.registration.survey.run",
    register_pair="cloudreg.registration.survey.run",
    simulate="cloudreg.simulation.studies.running",
    workflows="cloudreg.workflows",
)
