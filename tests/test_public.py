"""What has been released keeps working. `released.txt` lists the documented names, and only grows.

`python -m tests.test_public` prints today's list.
"""

import dataclasses
import enum
import inspect
import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np

import jaxqn
from jaxqn._driver.watching import Info, Trace
from jaxqn._methods import registry
from jaxqn._steps.protocol import Method, RootMethod
from jaxqn.scipy import _jax_minimize
from jaxqn.scipy._method import Options

RELEASED = Path(__file__).with_name("released.txt")
MODULES = jaxqn, jaxqn.curvature, jaxqn.optax, jaxqn.scipy
PUBLIC = {f"{module.__name__}.{name}": getattr(module, name) for module in MODULES for name in sorted(module.__all__)}
OPERATORS = {"__matmul__", "__array_ufunc__"}


def parameters(name, function):
    """A line for each, so that one more changes no other line. One more that is required would."""
    found = list(inspect.signature(function).parameters.values())
    required = [p.name for p in found if p.default is p.empty and p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)]
    yield f"{name}({', '.join(required)})"
    for place, parameter in enumerate(found):
        if parameter.name not in required:
            where = f", also in place {place}" * (parameter.kind == parameter.POSITIONAL_OR_KEYWORD)
            yield f"{name} takes {parameter.replace(annotation=parameter.empty)}{where}"
        elif parameter.kind == parameter.POSITIONAL_OR_KEYWORD and parameter.name != "self":
            yield f"{name} takes {parameter.name}, also in place {place}"


def described(name, thing):
    if inspect.isfunction(thing) or inspect.ismethod(thing):
        yield from parameters(name, thing)
    elif isinstance(thing, enum.EnumType):
        yield from (f"{name}.{member.name} = {member.value}" for member in thing)
    elif inspect.isclass(thing):
        # The other classes are made by the library, or by their class methods.
        is_called = issubclass(thing, Method | RootMethod | jaxqn.Implicit | jaxqn.scipy.HessianUpdate)
        yield from parameters(name, thing) if is_called else [name]
        fields = [field.name for field in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []
        own = {member for base in thing.__mro__ if base.__module__.startswith("jaxqn") for member in vars(base)}
        for member in sorted(own | set(fields)):
            if member in OPERATORS or not member.startswith("_"):
                yield from described(f"{name}.{member}", getattr(thing, member, None))
    else:
        yield name


def surface():
    for name, thing in (PUBLIC | {"info": Info, "result.trace": Trace}).items():
        yield from described(name, thing)
    for method in ("auto", *(name for entry in registry.entries() for name in entry.spellings)):
        H = jax.eval_shape(lambda method=method: jaxqn.init(np.zeros(3), method=method).hess_inv)
        yield from (f"method={method!r} gives a {name}" for name, kind in PUBLIC.items() if kind in type(H).__mro__)
    yield from (f"root(method={name!r})" for entry in registry.entries(RootMethod) for name in entry.spellings)
    defaults = dataclasses.asdict(Options.of({}))
    yield from (f"jaxqn.scipy.method has the option {name}={default!r}" for name, default in defaults.items())
    tied = dataclasses.asdict(Options.of({"tol": 0.5}))
    yield from (f"jaxqn.scipy.method sets {name} by tol" for name in defaults if tied[name] != defaults[name])
    for method, options in _jax_minimize.OPTIONS.items():
        yield from (f"jaxqn.scipy.minimize(method={method!r}) has the option {name}" for name in options)


def test_all_that_was_released_is_still_there():
    today = set(surface())
    assert [line for line in RELEASED.read_text().splitlines() if line not in today] == []


def test_a_new_keyword_is_no_break_and_any_other_change_is():
    released = set(parameters("f", lambda a, b=1, *, c=2: None))
    assert released <= set(parameters("f", lambda a, b=1, d=0, *, e=3, c=2: None))
    for changed in (
        lambda a, b=1, *, c=3: None,
        lambda a, b=1, *, d=2: None,
        lambda a, d=0, b=1, *, c=2: None,
        lambda a, *, b=1, c=2: None,
        lambda *, a, b=1, c=2: None,
        lambda a, b=1, *, c=2, d: None,
    ):
        assert not released <= set(parameters("f", changed))


def test_the_version():
    assert re.fullmatch(r"\d+\.\d+\.\d+(\.dev\d+)?", jaxqn.__version__)


def test_importing_is_silent_and_lazy():
    script = """
import sys, jax
before = dict(jax.config.values)
import jaxqn
assert {name: jax.config.values[name] for name in before} == before
assert not {"optax", "scipy.optimize", "matplotlib", "tqdm", "jaxqn.optax"} & set(sys.modules)
assert jaxqn.optax.lbfgs and jaxqn.scipy.method and not jax.config.jax_enable_x64
jax.config.update("jax_num_cpu_devices", 3)  # refused once a backend has started
"""
    run = subprocess.run([sys.executable, "-W", "error:::jaxqn", "-c", script], capture_output=True, timeout=120)
    assert (run.returncode, run.stdout, run.stderr) == (0, b"", b"")


if __name__ == "__main__":
    print("\n".join(surface()))
