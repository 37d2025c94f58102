# Berth on one machine. Its sandboxes are containers beside it, on the same engine.
#
#   docker compose -f deploy/compose.yaml up --detach
#   docker compose -f deploy/compose.yaml exec berth berth chat
services:
  berth:
    image: ${BERTH_IMAGE:-berth-host}
    build: ..
    init: true
    restart: unless-stopped
    stop_grace_period: 30s
    read_only: true
    tmpfs: [/tmp]
    security_opt: ["no-new-privileges:true"]
    # The console and the webhooks listen on the machine's loopback, as they do without a container.
    network_mode: host
    environment:
      BERTH_HOME: ${BERTH_HOME:-/srv/berth}
      BERTH_SANDBOX: docker
    volumes:
      # At the same path inside and outside, since the engine mounts parts of it into sandboxes.
      - ${BERTH_HOME:-/srv/berth}:${BERTH_HOME:-/srv/berth}
      # Whoever has this socket is root on the machine. No sandbox gets it.
      - ${DOCKER_SOCKET:-/var/run/docker.sock}:/var/run/docker.sock
