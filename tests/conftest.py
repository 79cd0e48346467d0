import logging

import pytest

from overlayd.daemon.logs import RateLimit
from tests.nats_servers import NatsServers, nats_clients
from tests.nodes import Nodes
from tests.processes import Processes


@pytest.fixture
async def nodes(caplog, monkeypatch):
    """Daemons in the test's own loop."""
    monkeypatch.setattr(logging.getLogger("overlayd.daemon"), "filters", [RateLimit()])  # not spent by other tests
    caplog.set_level(logging.INFO, "overlayd.daemon")
    async with Nodes() as nodes:
        yield nodes
    assert not [record for record in caplog.get_records("call") if record.exc_info]


@pytest.fixture
def processes(tmp_path):
    """Daemons in processes of their own."""
    with Processes(tmp_path) as processes:
        yield processes


@pytest.fixture
def servers(tmp_path):
    """Real nats-servers."""
    with NatsServers(tmp_path) as servers:
        yield servers


@pytest.fixture
async def client():
    """Connects nats-py to an address."""
    async with nats_clients() as connect:
        yield connect
