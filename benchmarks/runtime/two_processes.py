"""One fit over rows that are split between two processes, with every socket on loopback."""

import ipaddress
import socket
import subprocess
import sys

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

import plqjax as plq

PROCESSES, ROWS = 2, 2000


def rows_of(process: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(process)
    A = np.column_stack([np.ones(ROWS), rng.normal(size=(ROWS, 3))])
    return A, A @ [1.0, 2.0, 3.0, 4.0] + rng.gumbel(size=ROWS)


def work(process: int, address: str) -> None:
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_platforms", "cpu")
    jax.distributed.initialize(
        address,
        PROCESSES,
        process,
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
        initialization_timeout=120,
    )
    by_rows = NamedSharding(jax.make_mesh((jax.device_count(),), ("rows",)), PartitionSpec("rows"))
    A, y = (jax.make_array_from_process_local_data(by_rows, part) for part in rows_of(process))
    sol = jax.device_get(jax.jit(plq.fit)(A, y))
    if process == 0:
        alone = plq.fit(*map(np.concatenate, zip(*map(rows_of, range(PROCESSES)), strict=True)))
        np.testing.assert_allclose(sol.coef, alone.coef, rtol=1e-7)
        print(f"{sol}\nLargest difference from one process: {abs(sol.coef - alone.coef).max():.1e}")
    jax.distributed.shutdown()


def main() -> None:
    # JAX's CPU collectives listen on the address of the host's name, and no setting changes that.
    addresses = {info[4][0] for info in socket.getaddrinfo(socket.gethostname(), None)}
    if not all(ipaddress.ip_address(address).is_loopback for address in addresses):
        raise SystemExit("Not run: this host's name does not resolve to loopback alone.")
    with socket.create_server(("127.0.0.1", 0)) as spare:
        address = f"127.0.0.1:{spare.getsockname()[1]}"
    command = [sys.executable, "-m", "benchmarks.runtime.two_processes", address]
    workers = [subprocess.Popen([*command, str(process)]) for process in range(PROCESSES)]
    try:
        sys.exit(any([worker.wait(timeout=600) for worker in workers]))
    finally:
        for worker in workers:
            worker.kill()


if __name__ == "__main__":
    if len(sys.argv) == 3:
        work(int(sys.argv[2]), sys.argv[1])
    else:
        main()
