# Berth on a swarm: one host, on the manager that has its home. Swarm places the sandboxes. See docs/scaling.md.
#
#   docker node update --label-add berth.host=true MANAGER
#   BERTH_IMAGE=REGISTRY/berth-host docker stack deploy --with-registry-auth -c deploy/stack.yaml berth
version: "3.8"

services:
  host:
    image: ${BERTH_IMAGE:?name the image that was built from the Dockerfile}
    init: true
    stop_grace_period: 60s
    read_only: true
    # The console and the webhooks listen on the manager's loopback, as they do without a container.
    networks: [machine]
    environment:
      BERTH_HOME: ${BERTH_HOME:-/srv/berth}
      BERTH_SANDBOX: swarm
      DOCKER_CONFIG: ${BERTH_HOME:-/srv/berth}/docker  # for the registry's login
    volumes:
      # Both at the same path inside and outside, since the engines mount parts of them.
      - ${BERTH_HOME:-/srv/berth}:${BERTH_HOME:-/srv/berth}
      - ${BERTH_SHARED:-/mnt/berth}:${BERTH_SHARED:-/mnt/berth}
      # Whoever has this socket is root on every node. No sandbox gets it.
      - ${DOCKER_SOCKET:-/var/run/docker.sock}:/var/run/docker.sock
      - type: tmpfs
        target: /tmp
    deploy:
      replicas: 1
      placement:
        constraints: [node.role == manager, node.labels.berth.host == true]
      update_config:
        order: stop-first  # a home has one host
      resources:
        reservations:
          memory: 512M

networks:
  machine:
    external: true
    name: host
