"""The engine of a swarm's manager. Every call here blocks, and importing this module is slow."""

import contextlib
import re
from typing import Any

import docker.errors
import docker.utils

from host.sandboxes.docker.engine import HOME_LABEL, SESSION_LABEL, Engine
from host.sandboxes.installing import readable
from host.sandboxes.sandbox import SandboxError
from host.sandboxes.swarm.shapes import Node, ServicePlan, Task

OLDEST_API = "1.41"  # an older one ignores the caps on capabilities and processes


class Manager(Engine):
    @property
    def _untyped(self) -> Any:
        """The SDK's stubs leave out the calls for services."""
        return self._api

    def check(self) -> None:
        with self._explained("say whether it manages a swarm"):
            manages = self._api.info().get("Swarm", {}).get("ControlAvailable")
        if not manages:
            raise SandboxError(
                f"The engine at {self.url} is not a manager of a swarm. "
                "Run Berth on a manager, or make this one with `docker swarm init`."
            )
        if docker.utils.version_lt(self._version, OLDEST_API):
            raise SandboxError(f"The engine at {self.url} is too old. Upgrade it to Docker 20.10 or later.")

    def check_active(self) -> None:
        """Swarm lets no container on a paused or drained node join an overlay, and says only that time ran out."""
        with self._explained("describe its own node"):
            node = Node.from_details(self._api.inspect_node(self._api.info()["Swarm"]["NodeID"]))
        if node.availability != "active":
            raise SandboxError(
                f"Sandboxes cannot reach Berth, because its node {node.name} is set to `{node.availability}`. "
                f"Run `docker node update --availability active {node.name}`. To keep sandboxes off it, "
                'set `constraints = ["node.role == worker"]` under [swarm] in config.toml.'
            )

    def nodes(self) -> list[Node]:
        with self._explained("list the swarm's nodes"):
            return [Node.from_details(details) for details in self._api.nodes()]

    def push(self, image: str, repository: str) -> str:
        """Return the name, with a digest, by which a node gets exactly this image."""
        tag, digest, fault = image.removeprefix("sha256:")[:16], "", "it gave no digest"
        with self._explained("push an image"), self._streaming_client() as api:
            api.tag(image, repository, tag, force=True)
            try:
                for event in api.push(repository, tag, stream=True, decode=True):
                    fault = event.get("error") or fault
                    if found := re.search(r"digest: (\S+)", event.get("status", "")):
                        digest = found[1]
            finally:
                self.untag(f"{repository}:{tag}")  # or it could never be pruned
        if not digest:
            raise SandboxError(
                f"The sandbox's image was not pushed to {repository}: {readable(fault).rstrip('.')}. Check "
                "`registry` under [swarm] in config.toml, and `docker login` as the user that runs Berth."
            )
        return f"{repository}@{digest}"

    def create_network(self, name: str, home_name: str) -> None:
        with self._explained("make an internal network"):
            self._api.create_network(
                name, "overlay", internal=True, attachable=True, labels={HOME_LABEL: home_name}
            )

    def remove_network(self, name: str) -> None:
        with self._explained("remove a network"), contextlib.suppress(docker.errors.NotFound):
            self._api.remove_network(name)

    def networks_of(self, home_name: str) -> list[str]:
        with self._explained("list networks"):
            return [
                each["Name"] for each in self._api.networks(filters={"label": f"{HOME_LABEL}={home_name}"})
            ]

    def address_of(self, container: str, network: str) -> str | None:
        """None if the container is not running."""
        with self._explained("look at a container"), contextlib.suppress(docker.errors.NotFound):
            networks = self._api.inspect_container(container)["NetworkSettings"]["Networks"]
            return str(networks.get(network, {}).get("IPAddress") or "") or None
        return None

    def create_service(self, plan: ServicePlan) -> str:
        container = plan.container
        template = plan.task_template()
        endpoint = {"Mode": "dnsrr"}  # no virtual address: nothing may call a sandbox
        with self._explained("create a service"):
            labels = {HOME_LABEL: container.home_name, SESSION_LABEL: container.session_id}
            return str(
                self._untyped.create_service(template, container.name, labels, endpoint_spec=endpoint)["ID"]
            )

    def remove_service(self, service: str) -> None:
        """Its tasks end later, when their nodes hear of it."""
        with self._explained("remove a service"), contextlib.suppress(docker.errors.NotFound):
            self._untyped.remove_service(service)

    def services_of(self, home_name: str, session_id: str | None = None) -> list[str]:
        labels = [f"{HOME_LABEL}={home_name}", *([f"{SESSION_LABEL}={session_id}"] if session_id else [])]
        with self._explained("list services"):
            return [service["ID"] for service in self._untyped.services({"label": labels})]

    def tasks_of(self, service: str) -> list[Task]:
        with self._explained("list tasks"), contextlib.suppress(docker.errors.NotFound):
            return [Task.from_details(details) for details in self._untyped.tasks({"service": service})]
        return []

    def is_gone(self, task: Task) -> bool:
        """Whether a task's node has said that it ended."""
        with self._explained("look at a task"):
            with contextlib.suppress(docker.errors.NotFound):
                return Task.from_details(self._untyped.inspect_task(task.id)).has_ended
            # A manager forgets a task that has ended, but also the tasks of a node that it has given up.
            with contextlib.suppress(docker.errors.NotFound):
                return not task.node or Node.from_details(self._api.inspect_node(task.node)).state == "ready"
        return False
