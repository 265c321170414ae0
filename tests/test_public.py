"""What is public must keep working in every later release. `public.txt` may gain lines and arguments, and lose none."""

import dataclasses
import enum
import inspect
import subprocess
import sys
from pathlib import Path

import jaxqn
from jaxqn._core.monitor import Info
from jaxqn._core.trace import Trace
from jaxqn._methods import choice
from jaxqn._methods.base import Options


def signature(function):
    whole = inspect.signature(function)
    bare = [parameter.replace(annotation=inspect.Parameter.empty) for parameter in whole.parameters.values()]
    return str(inspect.Signature(bare))


def described(name, thing):
    if inspect.isfunction(thing) or inspect.ismethod(thing):
        yield name + signature(thing)
    elif isinstance(thing, enum.EnumType):
        yield from (f"{name}.{member.name} = {member.value}" for member in thing)
    elif inspect.isclass(thing):
        # The other classes are made by the library, or by their class methods.
        is_called = issubclass(thing, Options) or thing is jaxqn.scipy.HessianUpdate
        yield name + signature(thing) * is_called
        fields = [field.name for field in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []
        own = {member for base in thing.__mro__ if base.__module__.startswith("jaxqn") for member in vars(base)}
        for member in sorted(own | set(fields)):
            if not member.startswith("_"):
                yield from described(f"{name}.{member}", getattr(thing, member, None))
    else:
        yield name


def surface():
    for module in (jaxqn, jaxqn.curvature, jaxqn.optax, jaxqn.scipy):
        for name in sorted(module.__all__):
            yield from described(f"{module.__name__}.{name}", getattr(module, name))
    yield from described("info", Info)
    yield from described("result.trace", Trace)
    yield from (f"method={name!r}" for name in ("auto", *choice.NAMED, *choice.NAMED_FOR_ROOTS))


def test_the_public_names_and_signatures():
    assert list(surface()) == Path(__file__).with_name("public.txt").read_text().splitlines()


def test_importing_is_silent_and_lazy():
    script = """
import sys, jax, jaxqn
assert not {"optax", "scipy.optimize", "matplotlib", "tqdm", "jaxqn.optax"} & set(sys.modules)
assert jaxqn.optax.lbfgs and jaxqn.scipy.method and not jax.config.jax_enable_x64
jax.config.update("jax_num_cpu_devices", 3)  # refused once a backend has started
"""
    run = subprocess.run([sys.executable, "-W", "error:::jaxqn", "-c", script], capture_output=True, timeout=120)
    assert (run.returncode, run.stdout, run.stderr) == (0, b"", b"")
