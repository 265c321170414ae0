"""Tests run in 64-bit mode, on two virtual devices. A float32 test passes float32 arrays."""

import gc
import os

import jax
import pytest

# Compiling is most of the tests' time, and plainer machine code takes a third as long. `full_jit` undoes this.
FLAGS = {"xla_backend_optimization_level": 0, "xla_cpu_parallel_codegen_split_count": 1}
FLAGS |= {"xla_cpu_use_fusion_emitters": "false"} if jax.__version_info__ < (0, 11) else {}
os.environ["XLA_FLAGS"] = " ".join([*(f"--{k}={v}" for k, v in FLAGS.items()), os.environ.get("XLA_FLAGS", "")])
# For the workers: glibc would otherwise return the compiler's memory to the system, only to ask for it again.
os.environ |= {"MALLOC_TOP_PAD_": str(2**28), "MALLOC_TRIM_THRESHOLD_": str(2**30)}
# Each worker has one core, which the idle threads of another's BLAS would spin on.
os.environ |= {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)
# Source locations in the programs, and frequent collections while tracing, would add a sixth to the time.
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(200_000, 20, 100)


@pytest.fixture(autouse=True, scope="module")
def release_compiled_programs():
    """Each compiled program holds memory maps, and a process may have only so many."""
    yield
    jax.clear_caches()
