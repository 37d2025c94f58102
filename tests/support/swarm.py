"""A real swarm of two engines and a registry, on this machine. It needs root.

Each node has a network, a mount and a pid namespace of its own, and one veth pair joins the two. So the machine's
network and firewall are left alone, and a node can be killed, frozen or cut off as a whole.
"""

import contextlib
import json
import os
import shutil
import signal
import subprocess
import tarfile
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import docker

from host.sandboxes.names import home_name
from host.sandboxes.settings import DockerSettings, SwarmSettings
from tests.support.host import toml_lines, wait_for
from tests.support.sandboxes import docker_settings, require, unavailable

REGISTRY = "10.213.0.1:5000"
SMALL_BASE = "berth-test-base:small"
FULL_BASE = "berth-test-base:full"
PROGRAMS = ("dockerd", "docker-init", "docker-registry", "ip", "nsenter", "unshare")
CGROUPS = Path("/sys/fs/cgroup")
PATH = f"{os.environ['PATH']}:/usr/sbin:/sbin"

# Compressing the base for the registry is most of a swarm's set-up, so it loses what no test runs.
BALLAST = (
    *("usr/share/", "var/", "usr/sbin/", "usr/lib/apt", "usr/lib/systemd", "usr/bin/perl", "usr/bin/apt"),
    *(
        "/gconv/",
        "/perl",
        "/libperl",
        "/libapt",
        "/libgnutls",
        "/libstdc++",
        "/libdb-",
        "/libunistring",
        "/libp11",
    ),
)


def run(*command):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, env={"PATH": PATH})
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def spawn(log, *command):
    """It dies with the test's process, however that ends."""
    with log.open("ab") as output:
        arguments = ["setpriv", "--pdeathsig", "KILL", *map(str, command)]
        return subprocess.Popen(
            arguments, stdin=subprocess.DEVNULL, stdout=output, stderr=output, env={"PATH": PATH}
        )


def end(process):
    process.kill()
    process.wait()


class Node:
    def __init__(self, root, name, address, cleanup):
        self.name, self.address, self.folder = name, address, root / name
        self.url = f"unix://{self.folder}/docker.sock"
        self.cgroup = f"{root.name}-{name}"
        self.folder.mkdir()
        (self.folder / "daemon.json").write_text(json.dumps({"insecure-registries": [REGISTRY]}))
        self.holder = spawn(self.folder / "log", "unshare", "--net", "sleep", "infinity")
        cleanup.callback(end, self.holder)
        ours = os.readlink("/proc/self/ns/net")
        wait_for(lambda: os.readlink(f"/proc/{self.holder.pid}/ns/net") != ours, "a network namespace")
        self.inside = ("nsenter", f"--net=/proc/{self.holder.pid}/ns/net")
        self.api = cleanup.enter_context(docker.APIClient(self.url, version="1.41", timeout=600))
        self.process = None
        cleanup.callback(self._remove_cgroups)
        cleanup.callback(self.kill)

    def boot(self):
        folder = self.folder
        (folder / "pid").unlink(missing_ok=True)
        shutil.rmtree(folder / "exec", ignore_errors=True)  # as a reboot empties /run
        self.process = spawn(
            folder / "log",
            *(*self.inside, "unshare", "--mount", "--uts", "--pid", "--mount-proc", "--kill-child"),
            *("sh", "-c", f'hostname {self.name} && mount -t tmpfs run /run && exec "$@"', "sh"),
            *("docker-init", "--", "dockerd", "--config-file", folder / "daemon.json", "-H", self.url),
            *("--bridge=none", "--iptables=false", "--cgroup-parent", f"/{self.cgroup}"),
            *("--data-root", folder / "data", "--exec-root", folder / "exec", "--pidfile", folder / "pid"),
        )

    def await_engine(self):
        def answers():
            assert self.process.poll() is None, (self.folder / "log").read_text()[-3000:]
            command = ["docker", "-H", self.url, "version"]
            return (self.folder / "docker.sock").exists() and not subprocess.run(
                command, capture_output=True
            ).returncode

        wait_for(answers, f"the engine of {self.name}")

    def init_pid(self):
        return int(Path(f"/proc/{self.process.pid}/task/{self.process.pid}/children").read_text())

    def pids(self):
        """Every process of the node, parents first."""
        found = [self.init_pid()]
        for pid in found:
            for children in Path(f"/proc/{pid}/task").glob("*/children"):
                with contextlib.suppress(OSError):
                    found += map(int, children.read_text().split())
        return found

    def signal_all(self, number):
        for pid in self.pids():
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, number)

    def kill(self):
        """The end of a pid namespace's first process is the end of all."""
        if self.process and self.process.poll() is None:
            os.kill(self.init_pid(), signal.SIGKILL)
            self.process.wait()

    def cable(self, state):
        run(*self.inside, "ip", "link", "set", "cable", state)

    @contextlib.contextmanager
    def cut_off(self):
        """It keeps the shared folder, which is the dangerous case."""
        self.cable("down")
        try:
            yield
        finally:
            self.cable("up")

    @contextlib.contextmanager
    def mounted(self, target, *arguments, program="mount"):
        """Mount something on this node alone."""
        there = ("nsenter", "--mount", "--pid", "--target", self.init_pid())
        run(*there, program, *arguments, target)
        try:
            yield
        finally:
            run(*there, "umount", "--lazy", target)

    def sandboxes(self, name="berth-"):
        """The running containers of Berth's services."""
        return self.api.containers(filters={"name": name, "label": "com.docker.swarm.task"})

    def sandbox_pids(self, name="berth-"):
        """As this machine numbers them."""
        found = set()
        for container in self.sandboxes(name):
            for top in ("", "pids"):  # cgroup v2, and v1
                with contextlib.suppress(OSError):
                    listed = Path(CGROUPS, top, self.cgroup, container["Id"], "cgroup.procs")
                    found.update(map(int, listed.read_text().split()))
        return found

    def _remove_cgroups(self):
        for top in (CGROUPS / self.cgroup, *CGROUPS.glob(f"*/{self.cgroup}")):
            for folder, _, _ in os.walk(top, topdown=False):
                with contextlib.suppress(OSError):
                    os.rmdir(folder)


class Swarm:
    def __init__(self, root, cleanup):
        self.root = root
        self.manager = Node(root, "manager", "10.213.0.1", cleanup)
        self.worker = Node(root, "worker", "10.213.0.2", cleanup)
        self.nodes = (self.manager, self.worker)
        self.api = self.manager.api
        peer = ("peer", "name", "cable", "netns", self.worker.holder.pid)
        run(*self.manager.inside, "ip", "link", "add", "cable", "type", "veth", *peer)
        for node in self.nodes:
            run(*node.inside, "ip", "address", "add", f"{node.address}/24", "dev", "cable")
            run(*node.inside, "ip", "link", "set", "lo", "up")
            node.cable("up")
            node.boot()
        self._start_registry(cleanup)
        with ThreadPoolExecutor(1) as thread:
            importing = thread.submit(self.import_base, SMALL_BASE, BALLAST)
            for node in self.nodes:
                node.await_engine()
            self.api.init_swarm(advertise_addr=self.manager.address)
            token = self.api.inspect_swarm()["JoinTokens"]["Worker"]
            self.worker.api.join_swarm([self.manager.address], token, advertise_addr=self.worker.address)
            importing.result()
        self.await_nodes()

    def await_nodes(self):
        wait_for(
            lambda: [node["Status"]["State"] for node in self.api.nodes()] == ["ready"] * 2, "both nodes"
        )

    @contextlib.contextmanager
    def paused(self, node):
        """It keeps its tasks, and gets no new one."""
        update = ("docker", "-H", self.manager.url, "node", "update", node.name, "--availability")
        run(*update, "pause")
        try:
            yield
        finally:
            run(*update, "active")

    def has_live_services(self, name):
        """A dead host's services stay, with their tasks ended, until the next host sweeps."""
        services = {service["ID"] for service in self.api.services({"label": f"berth.home={name}"})}
        ended = ("complete", "failed")
        return bool(
            services - {task["ServiceID"] for task in self.api.tasks() if task["Status"]["State"] in ended}
        )

    def leftovers(self, home):
        ours = {"label": f"berth.home={home_name(home)}"}
        return [
            *self.api.services(ours),
            *self.api.networks(filters=ours),
            *self.api.containers(filters=ours),
        ]

    def import_base(self, name, without=()):
        """Copy the test engine's base image to the manager."""
        settings, whole, kept = docker_settings(), self.root / "whole.tar", self.root / "kept.tar"
        engine = ("docker", "-H", settings.host)
        container = run(*engine, "create", "--network=none", settings.base_image, "true").strip()
        try:
            run(*engine, "export", "--output", whole, container)
        finally:
            run(*engine, "rm", container)
        with tarfile.open(whole) as source, tarfile.open(kept, "w") as target:
            for member in source:
                if not any(part in member.name for part in without):
                    target.addfile(member, source.extractfile(member) if member.isreg() else None)
        self.manager.await_engine()
        run("docker", "-H", self.manager.url, "import", kept, name)

    def full_base(self):
        """For what needs pip."""
        if not self.api.images(FULL_BASE):
            self.import_base(FULL_BASE)
        return FULL_BASE

    def docker_settings(self, base_image=SMALL_BASE):
        return DockerSettings(host=self.manager.url, base_image=base_image, build_network="host")

    def settings(self, **more):
        return SwarmSettings(registry=REGISTRY, **more)

    def config(self, base_image=SMALL_BASE, **more):
        """Sections of config.toml."""
        engine = toml_lines(self.docker_settings(base_image).model_dump())
        return f"[docker]\n{engine}[swarm]\n{toml_lines({'registry': REGISTRY, **more})}"

    def _start_registry(self, cleanup):
        storage = {"filesystem": {"rootdirectory": str(self.root / "registry")}}
        settings = {"version": "0.1", "storage": storage, "http": {"addr": REGISTRY}}
        (self.root / "registry.yml").write_text(json.dumps(settings))
        command = (*self.manager.inside, "docker-registry", "serve", self.root / "registry.yml")
        cleanup.callback(end, spawn(self.root / "registry.log", *command))


@contextlib.contextmanager
def running_swarm():
    require("docker")
    if os.geteuid() != 0 or not all(shutil.which(program, path=PATH) for program in PROGRAMS):
        unavailable(f"a swarm needs root, and these programs: {', '.join(PROGRAMS)}")
    # Not under tmp_path: an engine's sockets need a short path.
    with tempfile.TemporaryDirectory(prefix="swarm-") as root, contextlib.ExitStack() as cleanup:
        yield Swarm(Path(root), cleanup)


def share(root, name="{{shared}}"):
    """Give a home its shared folder. Both nodes see this machine's disk, so any folder is shared."""
    shared = root.with_name(f"{root.name} {name}")  # Swarm must not take the name for a template
    shared.mkdir(parents=True)
    root.mkdir(exist_ok=True)
    (root / "shared").symlink_to(shared)
    return shared
