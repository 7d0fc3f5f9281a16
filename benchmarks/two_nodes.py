"""A submitted job on two nodes that only one link joins: its traffic, and the cutting of that link.

Each node has a network namespace of its own, with no route to anywhere else. It needs root and
iproute2. Run as a script within a namespace, this file starts that namespace's node.
"""

import contextlib
import json
import os
import secrets
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import distrecon
from benchmarks.harness import Figure, relative_error
from distrecon.engines.on_ray.reaper import reaped_folder
from distrecon.engines.on_ray.session import configured_ray, loopback_variables, settle_in
from distrecon.io import checkpoints
from tests.processes import as_flags

ADDRESSES, PORT, DASHBOARD_PORT = ("10.213.0.1", "10.213.0.2"), 6379, 8265
DASHBOARD = "--cluster", f"http://127.0.0.1:{DASHBOARD_PORT}"
SAMPLE = {"size": 512, "slices": 16, "frames": 40, "beads": 60}
ITERATIONS, CUT_AFTER = 24, 8
OPTIONS = {"iterations": ITERATIONS, "tolerance": 0, "checkpoint_every": CUT_AFTER}


@dataclass(frozen=True)
class TwoNodes:
    """The namespaces of the head and of the other node, and the environment of their Ray."""

    names: tuple[str, str]
    environment: dict[str, str]

    def python(self, node: int, *arguments: object) -> list[str]:
        """Return the command line that runs Python in a node's namespace."""
        return ["ip", "netns", "exec", self.names[node], sys.executable, *map(str, arguments)]

    def distrecon(self, *arguments: object) -> dict[str, Any]:
        """Run a command on the head, and return its JSON."""
        line = self.python(0, "-m", "distrecon", *arguments, "--json")
        return json.loads(subprocess.check_output(line, env=self.environment))

    def link_bytes(self) -> int:
        """Return what the kernel has counted on the link, in both directions."""
        (link,) = json.loads(ip("-n", self.names[0], "-json", "-stats", "link", "show", "wire"))
        return sum(link["stats64"][way]["bytes"] for way in ("rx", "tx"))


def ip(*arguments: str) -> bytes:
    """Run iproute2's command."""
    return subprocess.check_output(["ip", *arguments])


@contextlib.contextmanager
def two_nodes() -> Iterator[TwoNodes]:
    """Make the namespaces and their link, and run a node with one core in each."""
    head, other = (f"distrecon-{secrets.token_hex(4)}" for _ in ADDRESSES)
    cluster = TwoNodes(
        (head, other), {**os.environ, **loopback_variables(), "OMP_NUM_THREADS": "1"}
    )
    with contextlib.ExitStack() as stack:
        for name in cluster.names:
            ip("netns", "add", name)
            stack.callback(ip, "netns", "delete", name)
        ip("-n", head, "link", "add", "wire", "type", "veth", "peer", "wire", "netns", other)
        for number, (name, address) in enumerate(zip(cluster.names, ADDRESSES, strict=True)):
            ip("-n", name, "address", "add", f"{address}/30", "dev", "wire")
            for link in ("lo", "wire"):
                ip("-n", name, "link", "set", link, "up")
            line = cluster.python(number, "-m", __name__, address)
            node = subprocess.Popen(line, env=cluster.environment, stdout=subprocess.PIPE)
            stack.enter_context(node)
            stack.callback(node.terminate)
            if not node.stdout.readline():
                raise RuntimeError(f"The node {address} did not start.")
        yield cluster


def serve(address: str) -> None:
    """Run the node with this address until a signal comes. Ray never has to look for an address."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with (
        contextlib.suppress(KeyboardInterrupt),
        reaped_folder() as folder,
        configured_ray(settle_in(folder)),
    ):
        from ray._private.node import Node
        from ray._private.parameter import RayParams

        is_head = address == ADDRESSES[0]
        role = {
            "gcs_server_port": PORT,
            "dashboard_port": DASHBOARD_PORT,
            "include_dashboard": True,
        }
        role = role if is_head else {"gcs_address": f"{ADDRESSES[0]}:{PORT}"}
        sizes = {"num_cpus": 1, "num_gpus": 0, "object_store_memory": 10**8}
        given = RayParams(node_ip_address=address, temp_dir=str(folder), **role, **sizes)
        Node(given, head=is_head, shutdown_at_exit=False, spawn_reaper=False)
        print("ready", flush=True)
        while True:
            signal.pause()


def run() -> Iterator[Figure]:
    """Yield the figures."""
    if os.geteuid():
        print("  Skipped: network namespaces need root.")
        return
    with tempfile.TemporaryDirectory() as folder, two_nodes() as cluster:
        scan = distrecon.simulate_idt(f"{folder}/beads", **SAMPLE)["scan"]
        data = distrecon.import_scan(scan, f"{folder}/frames.zarr")["path"]
        expected = distrecon.reconstruct(data, **OPTIONS).volume.values
        given = data, *as_flags(OPTIONS), "--distribute=volume"

        plan = cluster.distrecon("plan", *given, "--cluster", f"{ADDRESSES[0]}:{PORT}")
        before = cluster.link_bytes()
        whole = cluster.distrecon("submit", *given, "-o", f"{folder}/whole", *DASHBOARD, "--wait")
        counted, planned = cluster.link_bytes() - before, plan["traffic_bytes"]
        yield Figure("Bytes on the link, by the kernel", counted / 1e9, "GB")
        yield Figure("  by the run's summary", whole["result"]["traffic_bytes"] / 1e9, "GB")
        yield Figure("  by the plan", planned / 1e9, "GB")
        yield Figure("  the kernel's over the plan's", counted / planned, at_least=0.8, at_most=1.2)

        job = cluster.distrecon("submit", *given, "-o", output := f"{folder}/cut", *DASHBOARD)
        while not checkpoints.stores_in_use(f"{output}.distrecon-work"):
            time.sleep(0.1)
        ip("-n", cluster.names[1], "link", "set", "wire", "down")
        while job["status"] in ("pending", "running"):
            time.sleep(5)
            job = cluster.distrecon("jobs", "status", job["job_id"], *DASHBOARD)
        if "result" not in job:
            raise RuntimeError(job["error"])
        yield Figure("With the link cut: recoveries", job["result"]["recoveries"], at_least=1)
        yield Figure("  workers at the end", job["result"]["parameters"]["workers"])
        yield Figure("  the job's time", job["seconds"], "s")
        yield Figure("  and with the link whole", whole["seconds"], "s")
        for name in ("whole", "cut"):
            error = relative_error(distrecon.read_volume(Path(folder, name)).values, expected)
            yield Figure(f"Difference from one process, with the link {name}", error, at_most=1e-4)


if __name__ == "__main__":
    serve(sys.argv[1])
