"""Whether coordinates lie where their coordinate system can be used."""

from typing import Any

import numpy as np

from cloudreg.io.systems import plan_part

MARGIN = 3.0  # degrees by which a system may be used beyond its stated area


def in_degrees(crs: Any, points: np.ndarray) -> np.ndarray:
    """Longitudes from Greenwich and latitudes (n, 2), to within a change of datum.

    Args:
        points: Shape (n, 3), with the easting or the longitude first.
    """
    import pyproj

    own = crs if crs.is_geocentric else plan_part(crs).to_2d()
    way = pyproj.Transformer.from_crs(own, 4326, always_xy=True)
    return np.column_stack(way.transform(*np.nan_to_num(points).T)[:2])


def outside(crs: Any, places: np.ndarray, margin: float = MARGIN) -> np.ndarray:
    """Which of these longitudes and latitudes lie beyond the system's area of use."""
    area = plan_part(crs).area_of_use or crs.area_of_use
    west, south, east, north = area.bounds if area else (-180, -90, 180, 90)
    longitude, latitude = np.where(np.isfinite(places), places, np.nan).T
    within = (longitude - west + margin) % 360 <= (east - west) % 360.001 + 2 * margin
    return ~(within & (latitude > south - margin) & (latitude < north + margin))


def is_on_earth(crs: Any) -> bool:
    """Whether PROJ can tell where its points are. A site's own grid does not say."""
    import pyproj

    try:
        in_degrees(crs, np.zeros((0, 3)))
    except pyproj.exceptions.ProjError:
        return False
    return True
