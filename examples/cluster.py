"""Fit one logistic regression on data that is spread over several processes.

    python examples/cluster.py --local 2    start two processes on this machine
    srun python examples/cluster.py         on a cluster that JAX can detect, one process a node

Each process holds only its own rows. The weights are replicated, and JAX sums the gradient over all.
"""

import argparse
import os
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import sklearn.datasets

import jaxqn


def loss(weights, features, labels):
    margins = labels * (features @ weights[:-1] + weights[-1])
    return jnp.mean(jnp.logaddexp(0, -margins)) + 0.005 * jnp.sum(weights[:-1] ** 2)


def own_rows():
    """This process's share of the breast-cancer data. On a cluster, read your own file here."""
    features, labels = sklearn.datasets.load_breast_cancer(return_X_y=True)
    features = (features - features.mean(axis=0)) / features.std(axis=0)
    share = 560 // jax.process_count()  # every device must take as many rows
    rows = slice(jax.process_index() * share, (jax.process_index() + 1) * share)
    return features[rows], 2.0 * labels[rows] - 1


def fit(output):
    mesh = jax.sharding.Mesh(jax.devices(), "rows")
    by_rows = jax.NamedSharding(mesh, jax.P("rows"))
    data = tuple(jax.make_array_from_process_local_data(by_rows, part) for part in own_rows())
    # Data that spans processes must go through `args`: a compiled function may not close over it.
    result = jaxqn.minimize(loss, np.zeros(data[0].shape[1] + 1), args=data, gtol=1e-8)
    if jax.process_index() == 0:
        print(f"{jax.process_count()} processes, {len(data[1])} rows\n{result}")
        if output:
            np.savez(output, weights=result.x, success=result.success, processes=jax.process_count())


def launch(count):
    """Run this file in `count` processes, which meet at a free port on loopback."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [sys.executable, *sys.argv, "--coordinator", address, "--rank"]
    processes = [
        subprocess.Popen([*command, str(rank)], env=os.environ | {"JAX_PLATFORMS": "cpu"}) for rank in range(count)
    ]
    try:
        return max(abs(process.wait()) for process in processes)
    finally:
        for process in processes:
            process.kill()


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--local", type=int, help="start this many processes here")
    parser.add_argument("--output", help="a .npz file for the weights")
    parser.add_argument("--coordinator", help=argparse.SUPPRESS)
    parser.add_argument("--rank", type=int, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.local and options.rank is None:
        return launch(options.local)

    jax.config.update("jax_enable_x64", True)
    if options.local:
        jax.distributed.initialize(
            options.coordinator,
            options.local,
            options.rank,
            cluster_detection_method="deactivate",
            coordinator_bind_address=options.coordinator,
        )
    else:
        jax.distributed.initialize()
    fit(options.output)
    jax.distributed.shutdown()
    return 0


if __name__ == "__main__":
    sys.exit(main())
