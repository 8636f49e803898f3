"""The kernels' types that `cloudreg` exports. Its lazy imports reach only its own modules."""

from cloudreg_kernels import Aligned as Aligned
from cloudreg_kernels import Conformal as Conformal
from cloudreg_kernels import ConformalFit as ConformalFit
from cloudreg_kernels import Fit as Fit
from cloudreg_kernels import Neighbours as Neighbours
from cloudreg_kernels import Refined as Refined
from cloudreg_kernels import RobustFit as RobustFit
from cloudreg_kernels import Similarity as Similarity
from cloudreg_kernels import Status as Status
from cloudreg_kernels.core.errors import CloudregError as CloudregError
