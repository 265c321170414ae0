"""The examples in the README, the manual and the docstrings run, in JAX's default 32-bit mode."""

import doctest
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import optax
import pytest
import scipy.optimize

import jaxqn

matplotlib.use("agg")

ROOT = Path(__file__).parent.parent


def examples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.S)


# The example of the architecture has tests of its own.
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if examples(page) and page.stem != "architecture"
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page):
    blocks, names = examples(page), {}
    assert any("assert" in block for block in blocks)
    with jax.enable_x64(False):
        for block in blocks:
            exec(block, names)


MODULES = jaxqn, jaxqn.curvature, jaxqn.optax, jaxqn.scipy
PUBLIC = {f"{module.__name__}.{name}": getattr(module, name) for module in MODULES for name in module.__all__}


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"^::: (.*)", (ROOT / "docs/api.md").read_text(encoding="utf-8"), re.M)
    assert sorted(listed) == sorted(set(PUBLIC) - {"jaxqn.curvature"})


def test_the_map_of_the_papers_names_real_code_and_tests():
    rows = re.findall(r"`(\S+\.py)` \| `(\S+\.py)::(\w+)`", (ROOT / "docs/papers.md").read_text(encoding="utf-8"))
    assert len(rows) > 20
    for code, file, test in rows:
        assert (ROOT / "jaxqn" / code).exists() and f"def {test}(" in (ROOT / "tests" / file).read_text(
            encoding="utf-8"
        )


@pytest.mark.parametrize("name", [name for name, thing in PUBLIC.items() if ">>>" in (thing.__doc__ or "")])
def test_docstring(name):
    names = {"jax": jax, "jaxqn": jaxqn, "jnp": jnp, "np": np, "optax": optax, "scipy": scipy}
    test = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, names, "", None, 0)
    with jax.enable_x64(False):
        failed, attempted = doctest.DocTestRunner().run(test)
    assert attempted and not failed
