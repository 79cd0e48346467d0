"""The delay between two places on Earth, for when nobody has measured it."""

from typing import TYPE_CHECKING

from overlayd.lab.latency.table import Matrix
from overlayd.lazy import LazyModule

if TYPE_CHECKING:
    import numpy as np
else:
    np = LazyModule("numpy")

EARTH_RADIUS_KM = 6371.0
FIBRE_KM_PER_MS = 204.0  # light in glass of refractive index 1.47
TYPICAL_STRETCH = 1.5  # cables follow coasts and roads, and providers meet in few places
ACCESS_MS = 1.0  # the routers and metro network at both ends

Position = tuple[float, float]  # latitude and longitude, in degrees


def directions(latitudes: Matrix, longitudes: Matrix) -> Matrix:
    """For places given in degrees, the unit vectors from the Earth's centre, one to a column."""
    north, east = np.radians(latitudes), np.radians(longitudes)
    return np.array([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)])


def great_circle_km(places: Matrix, origin: Matrix) -> Matrix:
    """From one column of `directions` to several."""
    chords = np.linalg.norm(places - origin[:, None], axis=0)
    distances_km: Matrix = 2 * EARTH_RADIUS_KM * np.arcsin(np.minimum(chords / 2, 1.0))
    return distances_km


def delay_ms(distance_km: Matrix, stretch: Matrix | float = TYPICAL_STRETCH) -> Matrix:
    return ACCESS_MS + stretch * distance_km / FIBRE_KM_PER_MS
