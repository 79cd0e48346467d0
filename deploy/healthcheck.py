"""The container's health check: is the node ready? It imports little, since it runs every few seconds."""

import http.client
import os
import sys
from urllib.parse import urlsplit

LOOPBACK = {None: "127.0.0.1", "0.0.0.0": "127.0.0.1", "::": "::1"}

setting = os.environ.get("OVERLAYD_HTTP", "").strip() or "127.0.0.1"
if setting.lower() in ("off", "false"):
    sys.exit(0)  # nothing to ask; the container ends when the node does
address = urlsplit(f"//:{setting}" if setting.isdecimal() else f"//{setting}")
node = http.client.HTTPConnection(LOOPBACK.get(address.hostname, address.hostname), address.port or 8222, timeout=4)
try:
    node.request("GET", "/readyz")
    answer = node.getresponse()
except (OSError, http.client.HTTPException) as error:
    sys.exit(f"no answer from the HTTP port: {error}")
print(answer.read().decode(errors="replace").strip())
sys.exit(answer.status != http.HTTPStatus.OK)
