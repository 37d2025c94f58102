"""The `docker` kind: a container for each session, on Docker or Podman."""
