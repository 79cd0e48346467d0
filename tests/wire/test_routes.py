"""Both encodings, walked hop by hop over make-believe meshes."""

from collections import Counter, defaultdict
from random import Random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from overlayd.wire import bloom_route, list_route
from overlayd.wire.errors import WireError


class Mesh:
    """A random graph, a random tree on it from `nodes[0]`, and the `seq_distance` of each receiver."""

    def __init__(self, seed, count, degree, seq_distances=(0, 1, 1, 1, 2, 200, 1 << 40)):
        rng = Random(seed)
        self.nodes = [rng.randbytes(8) for _ in range(count)]
        self.links = defaultdict(dict)
        for place, node in enumerate(self.nodes[1:], 1):
            for other in [self.nodes[rng.randrange(place)], *rng.choices(self.nodes, k=degree // 2)]:
                if other != node:
                    self.links[node].setdefault(other, len(self.links[node]) + 1)
                    self.links[other].setdefault(node, len(self.links[other]) + 1)
        self.branches, inside, outside = defaultdict(list), self.nodes[:1], set(self.nodes[1:])
        while outside:
            parent = rng.choice(inside)
            if free := [other for other in self.links[parent] if other in outside]:
                self.branches[parent].append((self.links[parent][free[0]], free[0]))
                inside.append(free[0])
                outside.remove(free[0])
        self.seq_distances = {node: back for node in self.nodes[1:] if (back := rng.choice(seq_distances))}
        self.tops = [top for _, top in self.branches[self.nodes[0]]]

    def bloom_routes(self, known, neighbours=None):
        degree = max(map(len, self.links.values()))
        facts = {"degree": degree, "neighbours": neighbours or self.links.get, "known": known}
        return [(top, bloom_route.encode(self.branches, top, self.seq_distances, **facts)) for top in self.tops]

    def walk_bloom(self, routes):
        """Who is addressed with what, and how many copies are sent."""
        addressed, seen = {}, set()
        copies = [(self.nodes[0], top, route) for top, route in routes]
        for sender, node, route in copies:
            if node == self.nodes[0] or (node, route[1:]) in seen:
                continue
            seen.add((node, route[1:]))
            reader = bloom_route.Reader(node)
            reader.set_neighbours(self.links[node])
            back, children = reader.read(route)
            if back:
                assert addressed.setdefault(node, back) == back
            copies += [(node, child, bloom_route.next_hop(route)) for child in children if child != sender]
        return addressed, len(copies)


meshes = st.builds(Mesh, st.integers(0, 1 << 32), st.integers(2, 60), st.integers(0, 20))


@settings(max_examples=60, derandomize=True, deadline=None)
@given(meshes)
def test_a_list_reaches_exactly_the_receivers_in_order(mesh):
    addressed, arrivals = {}, Counter()
    useful = [node for node in mesh.nodes[1:] if mesh.seq_distances.keys() & list_route.downward(mesh.branches, node)]
    copies = [(top, route) for top in mesh.tops if (route := list_route.encode(mesh.branches, top, mesh.seq_distances))]
    for node, route in copies:
        arrivals[node] += 1
        back, children = list_route.decode(route)
        addressed |= {node: back} if back else {}
        assert [number for number, _ in children] == [number for number, to in mesh.branches[node] if to in useful]
        by_number = {number: other for other, number in mesh.links[node].items()}
        copies += [(by_number[number], below) for number, below in children]
    assert addressed == mesh.seq_distances
    assert arrivals == Counter(useful)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(meshes, st.booleans())
def test_a_filter_reaches_exactly_the_receivers(mesh, by_name):
    assert mesh.walk_bloom(mesh.bloom_routes(None if by_name else mesh.nodes))[0] == mesh.seq_distances


def test_false_positives_deliver_nothing(monkeypatch):
    monkeypatch.setattr(bloom_route, "WASTE", 1.0)
    mesh = Mesh(3, 300, 60, seq_distances=(0, 1))
    addressed, copies = mesh.walk_bloom(mesh.bloom_routes(mesh.nodes, lambda node: ()))
    assert copies > 1.02 * len(mesh.nodes)
    assert addressed == mesh.seq_distances


def test_filters_waste_little_in_a_large_dense_mesh():
    mesh = Mesh(1, 1000, 104, seq_distances=(1,))
    assert sum(map(len, mesh.links.values())) >= 100 * 1000
    # The source sees none of the other links here, so re-salting cannot help.
    addressed, copies = mesh.walk_bloom(mesh.bloom_routes(mesh.nodes, lambda node: ()))
    assert addressed == mesh.seq_distances
    assert copies < 1.02 * 999


def test_a_list_takes_about_two_bytes_a_node():
    mesh = Mesh(2, 500, 30, seq_distances=(1,))
    assert sum(len(list_route.encode(mesh.branches, top, mesh.seq_distances)) for top in mesh.tops) < 2.2 * 500


@pytest.mark.parametrize("slices", [0, 1, 8, 24, 255])
def test_an_all_ones_filter_is_refused(slices):
    reader = bloom_route.Reader(bytes(8))
    reader.set_neighbours([b"neighbor"])
    with pytest.raises(WireError):
        reader.read(bytes([255, 0, slices, 0, 8]) + b"\xff" * slices)


def test_a_filter_with_no_hops_left_goes_no_further():
    mesh = Mesh(0, 30, 0, seq_distances=(1,))
    routes = [(top, b"\0" + route[1:]) for top, route in mesh.bloom_routes(mesh.nodes)]
    assert mesh.walk_bloom(routes) == (dict.fromkeys(mesh.tops, 1), len(mesh.tops))
