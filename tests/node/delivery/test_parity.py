"""The parity code by itself, and at a receiver."""

from random import Random

import pytest

from overlayd.node.api import Event
from overlayd.node.delivery.parity import HEADER, ParityDecoder, ParityEncoder, total_of
from overlayd.wire import batches, list_route
from overlayd.wire.errors import WireError
from overlayd.wire.fragments import Assembly, FragmentRun, Fragments
from overlayd.wire.packets import LIST_FRAGMENT, PARITY, RELIABLE, SECOND_PATH
from tests.meshes import chain, received


def run_of(fragments, first, length):
    data = fragments.data[first * fragments.step : (first + length) * fragments.step]
    return FragmentRun(fragments.flags, bytes(8), 1, fragments.count, 1, first, length, fragments.step, data)


def test_the_code_keeps_its_bytes():
    """The digest of row 1 begins with 0xb4, so of the first eight fragments it has 2, 4, 5 and 7."""
    batch = Fragments(RELIABLE, bytes(8), 1, bytes(1 << index for index in range(8)), 8)
    assert ParityEncoder(batch).encode(range(1, 2)).data.hex() == "0000000800080001b4"


@pytest.mark.parametrize(("count", "missing"), [(8, 1), (40, 10), (256, 30), (257, 3), (700, 60)])
def test_a_few_more_rows_than_missing_fragments_rebuild_any_batch(count, missing):
    spare_rows = []
    for seed in range(5):
        rng = Random(seed)
        batch = Fragments(RELIABLE, bytes(8), 1, rng.randbytes(20 * count - rng.randrange(min(count, 20))), count)
        assembly, parity = Assembly(count), ParityEncoder(batch).encode(range(count))
        for index in rng.sample(range(count - seed % 2), count - missing):
            assembly.add(run_of(batch, index, 1))
        decoder, rebuilt, rows = ParityDecoder(run_of(parity, 0, 1)), None, 0
        while rebuilt is None:
            rows += decoder.add(run_of(parity, rows, 1))
            rebuilt = decoder.rebuild(assembly)
        assert rebuilt == batch.data
        spare_rows.append(rows - missing)
    assert min(spare_rows) >= 0
    assert sum(spare_rows) / 5 < (4 if count <= 256 else 6 + 0.4 * missing)  # groups do not lack equally many


@pytest.mark.parametrize(
    "data", [b"", HEADER.pack(10, 1, 0), HEADER.pack(10, 0, 0) + bytes(10), HEADER.pack(1 << 30, 2, 0) + bytes(10)]
)
def test_parity_that_describes_no_batch_is_refused(data):
    with pytest.raises(WireError):
        total_of(FragmentRun(RELIABLE | PARITY, bytes(8), 1, 1, 1, 0, 1, len(data), data))


@pytest.mark.parametrize("parity_first", [False, True])
def test_a_receiver_delivers_once_without_the_missing_fragments(parity_first):
    simulator = chain(2, 1)
    source, receiver = simulator.hosts
    far, data = receiver.node.context.id, Random(1).randbytes(2000)
    encoded = batches.encode("n0", (), [Event(b"news", data)])
    batch = Fragments(RELIABLE | SECOND_PATH, source.node.context.id, 1, encoded, 20)
    routes = [(source.node.links.by_peer[far].number, list_route.encode({}, far, {far: 1}))]

    def send(payloads):
        for payload in payloads:
            source.node.forwarding.send(LIST_FRAGMENT, routes, payload)
        simulator.touch(source)
        simulator.run(0.01)

    first, second = [list(batch)[3:], list(ParityEncoder(batch).encode(range(8)))][:: -1 if parity_first else 1]
    send(first)
    assert not received(receiver)
    send(second)
    assert received(receiver) == [data]
    send(batch)
    assert received(receiver) == [data]
    assert receiver.node.reorder_buffer.held_bytes == 0
    assert not any(receiver.node.context.drops[reason] for reason in ("duplicate", "malformed"))
