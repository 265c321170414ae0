"""The tests that need two devices, in a process of their own."""

import os
import subprocess
import sys
from pathlib import Path

TESTS = Path(__file__).parent


def test_on_two_devices():
    files = [path for path in TESTS.rglob("test_*.py") if "mark." + "two_devices" in path.read_text(encoding="utf-8")]
    command = [sys.executable, "-m", "pytest", "-q", "--tb=short", "--durations=8", *files]
    done = subprocess.run(command, env=os.environ | {"JAX_NUM_CPU_DEVICES": "2"}, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
