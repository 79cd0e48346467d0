"""A model of the Internet's delays between cities, for when no measurements are at hand."""

import random
from typing import TYPE_CHECKING

from overlayd.lab.latency import LatencyError, LatencyTable, fibre
from overlayd.lab.latency.table import MAX_NODES
from overlayd.lazy import LazyModule

# Every node of a testbed imports this module, and seldom calls `world`.
if TYPE_CHECKING:
    import numpy as np
else:
    np = LazyModule("numpy")

# In an order such that the first few, however many, span the world as a fleet of that size would.
CITIES: dict[str, fibre.Position] = {
    "frankfurt": (50.11, 8.68),
    "new-york": (40.71, -74.01),
    "tokyo": (35.68, 139.69),
    "sao-paulo": (-23.55, -46.63),
    "singapore": (1.35, 103.82),
    "london": (51.51, -0.13),
    "san-francisco": (37.77, -122.42),
    "sydney": (-33.87, 151.21),
    "mumbai": (19.08, 72.88),
    "chicago": (41.88, -87.63),
    "paris": (48.86, 2.35),
    "johannesburg": (-26.20, 28.05),
    "seoul": (37.57, 126.98),
    "stockholm": (59.33, 18.07),
    "dallas": (32.78, -96.80),
    "hong-kong": (22.32, 114.17),
    "toronto": (43.65, -79.38),
    "madrid": (40.42, -3.70),
    "dubai": (25.20, 55.27),
    "seattle": (47.61, -122.33),
    "amsterdam": (52.37, 4.90),
    "miami": (25.76, -80.19),
    "jakarta": (-6.21, 106.85),
    "warsaw": (52.23, 21.01),
    "santiago": (-33.45, -70.67),
    "osaka": (34.69, 135.50),
    "milan": (45.46, 9.19),
    "los-angeles": (34.05, -118.24),
    "lagos": (6.52, 3.38),
    "melbourne": (-37.81, 144.96),
    "istanbul": (41.01, 28.98),
    "mexico-city": (19.43, -99.13),
    "dublin": (53.35, -6.26),
    "taipei": (25.03, 121.57),
    "washington": (38.91, -77.04),
    "delhi": (28.61, 77.21),
    "zurich": (47.38, 8.54),
    "buenos-aires": (-34.60, -58.38),
    "denver": (39.74, -104.99),
    "bangkok": (13.76, 100.50),
    "helsinki": (60.17, 24.94),
    "nairobi": (-1.29, 36.82),
    "atlanta": (33.75, -84.39),
    "auckland": (-36.85, 174.76),
    "vienna": (48.21, 16.37),
    "bogota": (4.71, -74.07),
    "tel-aviv": (32.09, 34.78),
    "montreal": (45.50, -73.57),
    "shanghai": (31.23, 121.47),
    "lisbon": (38.72, -9.14),
    "cape-town": (-33.92, 18.42),
    "vancouver": (49.28, -123.12),
    "chennai": (13.08, 80.27),
    "oslo": (59.91, 10.75),
    "manila": (14.60, 120.98),
    "cairo": (30.04, 31.24),
    "phoenix": (33.45, -112.07),
    "bucharest": (44.43, 26.10),
    "perth": (-31.95, 115.86),
    "lima": (-12.05, -77.04),
    "marseille": (43.30, 5.37),
    "kuala-lumpur": (3.14, 101.69),
    "boston": (42.36, -71.06),
    "athens": (37.98, 23.73),
    "beijing": (39.90, 116.41),
    "copenhagen": (55.68, 12.57),
    "fortaleza": (-3.73, -38.53),
    "riyadh": (24.71, 46.68),
    "minneapolis": (44.98, -93.27),
    "prague": (50.08, 14.44),
    "hanoi": (21.03, 105.85),
    "casablanca": (33.57, -7.59),
    "houston": (29.76, -95.37),
    "kyiv": (50.45, 30.52),
    "brisbane": (-27.47, 153.03),
    "karachi": (24.86, 67.01),
    "honolulu": (21.31, -157.86),
    "reykjavik": (64.15, -21.94),
    "accra": (5.60, -0.19),
    "almaty": (43.24, 76.89),
}
# With this spread a relay is faster for about 30% of the pairs among 16 cities, and over 10% faster for about 10%.
# Samples of that size from the WonderNetwork and PlanetLab measurements give the same.
MIN_STRETCH = 1.36
MEAN_EXTRA_STRETCH = fibre.TYPICAL_STRETCH - MIN_STRETCH
GREATEST_STRETCH = 2.5
REGION_DEGREES = 3.0


def world(count: int, seed: int = 0) -> LatencyTable:
    """The first `count` cities, then further sites in their regions (`tokyo-2`).

    Each pair's fibre is longer than the great circle by a stretch drawn from the seed. So, as on the Internet, a
    relay is sometimes faster than the direct path. A larger world of the same seed contains the smaller one.
    """
    if not 0 < count <= MAX_NODES:
        raise LatencyError(f"the built-in model has from 1 to {MAX_NODES} nodes, not {count}")
    rng = random.Random(seed)
    cities = list(CITIES.items())
    names: list[str] = []
    places, delays = np.empty((3, count)), np.zeros((count, count))
    draws = iter(rng.random, None)
    for node in range(count):
        lap, city = divmod(node, len(cities))
        name, (latitude, longitude) = cities[city]
        if lap:
            name = f"{name}-{lap + 1}"
            latitude += rng.uniform(-REGION_DEGREES, REGION_DEGREES)
            longitude += rng.uniform(-REGION_DEGREES, REGION_DEGREES)
        names.append(name)
        places[:, node] = fibre.directions(np.array(latitude), np.array(longitude))
        extra = -MEAN_EXTRA_STRETCH * np.log(1 - np.fromiter(draws, float, node))  # exponentially distributed
        distances_km = fibre.great_circle_km(places[:, :node], places[:, node])
        delays[node, :node] = fibre.delay_ms(distances_km, np.minimum(MIN_STRETCH + extra, GREATEST_STRETCH))
    description = f"built-in geographic model, seed {seed}: {count} nodes, modelled and not measured"
    return LatencyTable(names, delays + delays.T, description)
