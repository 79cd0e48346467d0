import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

import overlayd
from tests.processes import PATIENCE_S


def test_the_twin_has_every_method():
    for original, twin in (
        (overlayd.Mesh, overlayd.BlockingMesh),
        (overlayd.Subscription, overlayd.BlockingSubscription),
    ):
        assert {name for name in vars(original) if name[0] != "_"} == {name for name in vars(twin) if name[0] != "_"}


def test_a_script_with_threads(processes):
    node, threads, gap_threads = processes.start("a"), threading.active_count(), []
    with ThreadPoolExecutor() as pool, overlayd.connect_blocking(node.clients, timeout=PATIENCE_S) as mesh:
        requests = mesh.subscribe("upper")
        server = pool.submit(lambda: [mesh.respond(request, request.data.upper()) for request in requests])
        assert mesh.request("upper", "abc", timeout=PATIENCE_S).data == b"ABC"

        with mesh.subscribe("s", max_events=2, on_gap=lambda gap: gap_threads.append(threading.current_thread())) as s:
            assert s.poll() == []
            with pytest.raises(overlayd.TimedOutError):
                s.next(0.01)
            for data in "xyz":
                assert mesh.publish("s", data, receipt=True).reached == ("a",)
            assert ([event.data for event in s.poll()], s.dropped) == ([b"x", b"y"], 1)
            assert gap_threads == [threading.current_thread()]

        async def on_invalid(error):
            mesh.publish("numbers", [len(error.event.data)])

        with mesh.subscribe("numbers", model=list[int], on_invalid=on_invalid) as numbers:
            mesh.publish("numbers", "three")
            assert (numbers.next(PATIENCE_S).data, numbers.invalid) == ([5], 1)
        with pytest.raises(overlayd.RefusedError, match="mars"):
            mesh.publish("s", to="mars")
    assert len(server.result()) == 1  # the close ended its loop
    assert threading.active_count() == threads
    with pytest.raises(overlayd.ConnectError, match="closed"):
        mesh.publish("s")
