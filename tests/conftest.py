"""Tests run as users do: in 32-bit mode, on one device.

A case whose id names a dtype gets the mode for it. The mark `float64` is for tests that need more digits than float32
has. Those marked `two_devices` run in a process of their own, which test_devices.py starts.
"""

import gc
import os

import jax
import pytest

# Compiling is most of the tests' time, and plainer machine code takes a third as long. `full_jit` undoes this.
FLAGS = {"xla_backend_optimization_level": 0, "xla_cpu_parallel_codegen_split_count": 1}
FLAGS |= {"xla_disable_hlo_passes": "simplify-while-loops,while-loop-invariant-code-motion"}
FLAGS |= {"xla_cpu_use_fusion_emitters": "false"} if jax.__version_info__ < (0, 11) else {}
os.environ["XLA_FLAGS"] = " ".join([*(f"--{k}={v}" for k, v in FLAGS.items()), os.environ.get("XLA_FLAGS", "")])
# For the workers: glibc would otherwise return the compiler's memory to the system, only to ask for it again.
os.environ |= {"MALLOC_TOP_PAD_": str(2**28), "MALLOC_TRIM_THRESHOLD_": str(2**30)}
# Each worker has one core, which the idle threads of another's BLAS would spin on.
os.environ |= {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}

# Source locations in the programs, and frequent collections while tracing, would add a sixth to the time.
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(200_000, 20, 100)


# These start first, so that no worker is left with one at the end.
LONGEST = "test_devices", "test_sweep", "test_derivatives", "test_budgets", "test_stepwise"


def pytest_collection_modifyitems(items):
    has_two = jax.config.jax_num_cpu_devices == 2
    items[:] = [item for item in items if bool(item.get_closest_marker("two_devices")) == has_two]
    items.sort(key=lambda item: item.path.stem not in LONGEST)


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    case = item.name.partition("[")[2]
    is_double = "float64" in case or ("float32" not in case and item.get_closest_marker("float64") is not None)
    jax.config.update("jax_enable_x64", is_double)


@pytest.fixture(autouse=True, scope="module")
def release_compiled_programs():
    """Each holds memory maps, of which a process may have only 65,530. And while one holds its float32 copy of a NumPy
    array, JAX hands that copy out in 64-bit mode too."""
    yield
    jax.clear_caches()
