"""Batched 3D similarity transforms and laser-scan registration, on JAX."""

from typing import TYPE_CHECKING

from cloudreg_kernels.core.lazy import exports

if TYPE_CHECKING:
    from cloudreg import classical, geodesy, workflows
    from cloudreg.batch.estimators import fit, fit_conformal, ransac, refine
    from cloudreg.geodesy.network.adjusting import adjust
    from cloudreg.io.cloud import Cloud
    from cloudreg.io.formats import read
    from cloudreg.io.saved.transforms import read_transform
    from cloudreg.registration.survey.run import register, register_pair
    from cloudreg.simulation.studies.noise import Noise
    from cloudreg.simulation.studies.running import simulate
    from cloudreg.simulation.studies.study import read_study
    from cloudreg_kernels.conformal.transform import Conformal
    from cloudreg_kernels.core.errors import CloudregError
    from cloudreg_kernels.core.status import Status
    from cloudreg_kernels.core.transforms import Similarity

__all__ = [
    "Cloud",
    "CloudregError",
    "Conformal",
    "Noise",
    "Similarity",
    "Status",
    "adjust",
    "classical",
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
    Noise="cloudreg.simulation.studies.noise",
    Similarity="cloudreg_kernels.core.transforms",
    Status="cloudreg_kernels.core.status",
    adjust="cloudreg.geodesy.network.adjusting",
    geodesy="cloudreg.geodesy",
    workflows="cloudreg.workflows",
    classical="cloudreg.classical",
    fit_conformal="cloudreg.batch.estimators",
    fit="cloudreg.batch.estimators",
    ransac="cloudreg.batch.estimators",
    read="cloudreg.io.formats",
    read_study="cloudreg.simulation.studies.study",
    simulate="cloudreg.simulation.studies.running",
    read_transform="cloudreg.io.saved.transforms",
    refine="cloudreg.batch.estimators",
    register="cloudreg.registration.survey.run",
    register_pair="cloudreg.registration.survey.run",
)
