"""Lists of places, on Earth or in a network coordinate system such as Vivaldi, and the delays they imply."""

import re

import numpy as np

from overlayd.lab.latency import fibre, headings
from overlayd.lab.latency.blocks import Block
from overlayd.lab.latency.delays import Reading, Unit
from overlayd.lab.latency.table import LatencyError, Matrix, Model, Nodes
from overlayd.lab.latency.values import MS_PER_UNIT, Cell, Numbers


def axes_of(block: Block) -> dict[str, int]:
    """The column of each axis, or nothing if the table holds no coordinates."""
    if all(row.width == 5 and row.at(3) == "h" for row in block.body[:3]):  # as SimGrid writes them
        return {"x": 1, "y": 2, "height": 4}
    names = [re.sub(r" ?[(\[].*", "", heading).lower() for heading in block.headings]
    axes = {headings.AXES[name]: at for at, name in enumerate(names) if name in headings.AXES}
    for needed, optional in (({"lat", "lon"}, set()), ({"x", "y"}, {"z", "height"})):
        if needed <= axes.keys():
            return {axis: at for axis, at in axes.items() if axis in needed | optional}
    return {}


def read_coordinates(block: Block, reading: Reading) -> tuple[Model, str]:
    """A model, so that only the delays between the nodes in use are ever worked out, and what to say of it."""
    if not (axes := axes_of(block)):
        raise LatencyError("coordinates need columns headed latitude and longitude, or x and y")
    others = [at for at in range(block.width + 1) if at not in axes.values()]
    uplink = block.uplink_column(others, or_bandwidth=True)
    words = block.word_columns if block.header else []
    names = next(at for at in (*words, *others) if at in others and at != uplink)
    reading.leave_out([block.heading(at) for at in others if at not in (names, uplink) and block.heading(at)])
    reading.leave_out([row.at(names) for row in block.body if headings.is_summary(row.at(names))])
    numbers = reading.numbers(row.at(at) for row in block.body for at in axes.values())
    points: dict[str, list[float]] = {axis: [] for axis in axes}
    for number, row in enumerate(block.body):
        if headings.is_summary(name := row.at(names) or str(number)):
            continue
        if len(reading.names) > (node := reading.node(name)):
            raise block.cell(row, names).error("stands twice")
        for axis, at in axes.items():
            points[axis].append(_coordinate(axis, block.cell(row, at), numbers))
        if uplink is not None:
            reading.set_uplink(node, block.cell(row, uplink), block.caption(uplink), numbers)
    reading.notes += numbers.notes()
    if "lat" in axes:
        places = fibre.directions(np.array(points["lat"]), np.array(points["lon"]))
        return _on_earth(places), "delays modelled from distance on Earth and not measured"
    captions = [block.caption(axes["x"])]
    (share, kind), unit = reading.kind(captions), Unit(reading, captions)
    meaning = f"distance plus both heights, as {kind} {unit.justify(set())}; fitted, so no relay beats a direct path"
    scale, heights = share * MS_PER_UNIT[unit.name], points.pop("height", [0.0] * len(reading.names))
    return _in_space(scale * np.array(list(points.values())), scale * np.array(heights)), meaning


def _coordinate(axis: str, cell: Cell, numbers: Numbers) -> float:
    value, _ = numbers.read(cell)
    if abs(value) > {"lat": 90, "lon": 360}.get(axis, 1e12) or (axis == "height" and value < 0):
        raise cell.error(f"is out of range for {axis}")
    return value


def _on_earth(places: Matrix) -> Model:
    return lambda node, others: fibre.delay_ms(fibre.great_circle_km(places[:, others], places[:, node]))


def _in_space(points: Matrix, heights: Matrix) -> Model:
    def delays_from(node: int, others: Nodes) -> Matrix:
        distances: Matrix = np.linalg.norm(points[:, others] - points[:, [node]], axis=0)
        return distances + (heights[others] + float(heights[node]))

    return delays_from
