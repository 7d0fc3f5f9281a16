"""Start a Ray cluster of several nodes on this machine, to try `submit` and `--cluster` out.

    python cluster/local.py --nodes 2

It listens on loopback only, asks for a fresh token, and runs until Ctrl-C.
"""

import argparse
import contextlib
import shlex
import signal
import socket
from collections.abc import Iterator

from distrecon.engines.on_ray.reaper import reaped_folder
from distrecon.engines.on_ray.session import configured_ray, loopback_variables, settle_in

EACH_NODE = {"object_store_memory": 10**9, "dashboard_agent_listen_port": 0}


@contextlib.contextmanager
def local_cluster(nodes: int, cores: int, gpus: int) -> Iterator[dict[str, str]]:
    """Run a head with no cores and some nodes. Yields the variables that a client needs."""
    variables = loopback_variables()
    with (
        reaped_folder() as folder,
        configured_ray({**variables, **settle_in(folder), "RAY_TMPDIR": str(folder)}),
    ):
        # Not `ray start`, which adds no node to a Ray that is held to loopback.
        from ray.cluster_utils import Cluster

        cluster, port = Cluster(shutdown_at_exit=False), free_port()
        dashboard = {"include_dashboard": True, "dashboard_host": "127.0.0.1"}
        cluster.add_node(num_cpus=0, dashboard_port=port, **dashboard, **EACH_NODE)
        for _ in range(nodes):
            cluster.add_node(num_cpus=cores, num_gpus=gpus, **EACH_NODE)
        yield {
            **{name: variables[name] for name in ("RAY_AUTH_MODE", "RAY_AUTH_TOKEN")},
            "RAY_ADDRESS": cluster.address,
            "RAY_API_SERVER_ADDRESS": f"http://127.0.0.1:{port}",
        }


def free_port() -> int:
    """Return a port that nothing listens on."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


def main() -> None:
    """Run a cluster until a signal comes."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--nodes", type=int, default=2, help="besides the head")
    parser.add_argument("--cores", type=int, default=1, help="of each node")
    parser.add_argument("--gpus", type=int, default=0, help="of each node; they need not be real")
    options = vars(parser.parse_args())
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with contextlib.suppress(KeyboardInterrupt), local_cluster(**options) as variables:
        for name, value in variables.items():
            print(f"export {name}={shlex.quote(value)}")
        print("# Set those in another shell. The cluster runs until Ctrl-C.", flush=True)
        while True:
            signal.pause()


if __name__ == "__main__":
    main()
