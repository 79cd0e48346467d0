# A testbed: eight nodes as cities of the world, with emulated delays and uplinks. docs/testbed.md has more.
#
#   docker compose up
#   overlayd sub ticks --token testbed        # frankfurt's client port is 127.0.0.1:4222
#   http://127.0.0.1:8222/#token=testbed      # its dashboard
#   docker compose up --detach --scale edge=5
#   docker compose exec frankfurt overlayd testbed loss 5%
#   docker compose down --volumes
#
# This is no pattern for a real fleet: see deploy/.

x-confined: &confined
  image: ${TESTBED_IMAGE:-overlayd}
  depends_on: [frankfurt]  # which builds the image
  dns: 127.0.0.1  # so that the name of a stopped node is never looked up outside
  dns_opt: ["timeout:1", "attempts:1"]
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-node: &node
  <<: *confined
  # The first node to start puts a new mesh key and the emulated network here.
  volumes: ["state:/var/lib/overlayd"]
  stop_grace_period: 40s  # more than lame_duck, drain_timeout and 5 s together
  environment:
    XDG_STATE_HOME: /var/lib
    OVERLAYD_JOIN: frankfurt,new-york,tokyo
    OVERLAYD_CLIENTS: 0.0.0.0:4222
    OVERLAYD_HTTP: 0.0.0.0:8222
    OVERLAYD_TOKEN: ${TESTBED_TOKEN:-testbed}
    # No more than a stock Linux grants, and ample at these uplinks.
    OVERLAYD_SOCKET_BUFFER: 200KiB

x-client: &client
  <<: *confined
  entrypoint: [sh, -c]
  environment:
    OVERLAYD_TOKEN: ${TESTBED_TOKEN:-testbed}
  healthcheck: {disable: true}
  stop_signal: SIGKILL

services:
  frankfurt:
    <<: *node
    build:
      context: .
      args:
        BASE_IMAGE: ${BASE_IMAGE:-python:3.13-slim}
    depends_on: []
    command: testbed node --site frankfurt
    ports:
      - 127.0.0.1:${TESTBED_CLIENT_PORT-4222}:4222
      - 127.0.0.1:${TESTBED_HTTP_PORT-8222}:8222
  new-york: {<<: *node, command: testbed node --site new-york}
  tokyo: {<<: *node, command: testbed node --site tokyo}
  sao-paulo: {<<: *node, command: testbed node --site sao-paulo}
  singapore: {<<: *node, command: testbed node --site singapore}
  london: {<<: *node, command: testbed node --site london}
  san-francisco: {<<: *node, command: testbed node --site san-francisco}
  sydney: {<<: *node, command: testbed node --site sydney}

  # Each replica draws a city from its container's id.
  edge: {<<: *node, command: testbed node}

  publisher:
    <<: *client
    command:
      - |
        while sleep 3; do
          while sleep 5; do date +%T; done | overlayd pub ticks --server frankfurt --receipt
        done

  subscribers:
    <<: *client
    command:
      - |
        for city in tokyo sao-paulo sydney; do
          while sleep 3; do overlayd sub ticks --server $$city; done | sed -u "s/^/$$city got /" &
        done
        wait

volumes:
  state:
