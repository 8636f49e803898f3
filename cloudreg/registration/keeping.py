"""What a registration may keep between runs."""

from pathlib import Path

from cloudreg.batch.padding import lasting_zeros
from cloudreg.io.outputs.receipts import FOLDER
from cloudreg.io.saved.store import Store
from cloudreg.io.units import Unit
from cloudreg.outcomes import Target
from cloudreg.registration.bulk import Bulk
from cloudreg.registration.pair.evidence import Constraint
from cloudreg.registration.pair.fits import PairFit
from cloudreg.registration.station.patches import Patches
from cloudreg.registration.station.reading.scan import Scan
from cloudreg.registration.station.station import Station, Surfaces, Tables
from cloudreg.registration.station.structure.plan import FloorPlan
from cloudreg.registration.station.surface import Surface
from cloudreg.registration.survey.adjustment.measuring import Measured
from cloudreg.registration.targets.search import Findings, Sizes
from cloudreg.registration.targets.sightings import Sightings
from cloudreg.registration.targets.spheres import Sphere
from cloudreg_kernels.core.transforms import Similarity
from cloudreg_kernels.scans.lookup import LookupTable, Samples, StationArrays
from cloudreg_kernels.scans.plans import Plan

_OF_SCANS = (Scan, Bulk, Unit, Findings, Sizes, Sphere, Target)
_OF_STATIONS = (
    Station,
    Surfaces,
    Tables,
    Surface,
    StationArrays,
    Samples,
    LookupTable,
    FloorPlan,
    Plan,
    Sightings,
    Patches,
)
_OF_PAIRS = (PairFit, Similarity, Constraint, Measured)


def store_in(output: Path) -> Store:
    return Store(output / FOLDER, (*_OF_SCANS, *_OF_STATIONS, *_OF_PAIRS), lasting_zeros)
