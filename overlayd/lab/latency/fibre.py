"""The delay between two places on Earth, for when nobody has measured it."""

import math
from typing import TypeVar

from overlayd.lab.latency.table import Matrix

EARTH_RADIUS_KM = 6371.0
FIBRE_KM_PER_MS = 204.0  # light in glass of refractive index 1.47
TYPICAL_STRETCH = 1.5  # cables follow coasts and roads, and providers meet in few places
ACCESS_MS = 1.0  # the routers and metro network at both ends

Position = tuple[float, float]  # latitude and longitude, in degrees
Amount = TypeVar("Amount", float, Matrix)


def great_circle_km(a: Position, b: Position) -> float:
    north, east = math.radians(b[0] - a[0]), math.radians(b[1] - a[1])
    narrowing = math.cos(math.radians(a[0])) * math.cos(math.radians(b[0]))
    haversine = math.sin(north / 2) ** 2 + narrowing * math.sin(east / 2) ** 2
    return 2 * EARTH_RADIUS_KM * math.asin(min(1.0, math.sqrt(haversine)))


def one_way_ms(a: Position, b: Position, stretch: float = TYPICAL_STRETCH) -> float:
    return delay_ms(great_circle_km(a, b), stretch)


def delay_ms(distance_km: Amount, stretch: float = TYPICAL_STRETCH) -> Amount:
    return ACCESS_MS + stretch * distance_km / FIBRE_KM_PER_MS
