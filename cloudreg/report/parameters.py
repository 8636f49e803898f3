"""The parameters of a covariance, as people read them."""

import numpy as np

from cloudreg.geodesy.helmert import ARCSECONDS

NAMES = [
    *(f"shift {axis}" for axis in "xyz"),
    *(f"rotation {axis}, arcsec" for axis in "xyz"),
    "scale, ppm",
    *(f"c {axis}" for axis in "xyz"),
]
UNITS = np.array([1, 1, 1, ARCSECONDS, ARCSECONDS, ARCSECONDS, 1e6, 1, 1, 1])
