"""The examples in the README, the manual and the docstrings run, in JAX's default 32-bit mode."""

import doctest
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import pytest

import jaxqn

pytestmark = pytest.mark.usefixtures("quick_compilation")

ROOT = Path(__file__).parent.parent


def examples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.S)


PAGES = [ROOT / "README.md", *(page for page in sorted((ROOT / "docs").glob("*.md")) if examples(page))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page):
    blocks, names = examples(page), {}
    assert any("assert" in block for block in blocks)
    with jax.enable_x64(False):
        for block in blocks:
            exec(block, names)


@pytest.mark.parametrize("documented", [jaxqn.minimize, jaxqn.root, jaxqn.LBFGS, jaxqn.curvature.InverseBFGS])
def test_docstring(documented):
    test = doctest.DocTestParser().get_doctest(documented.__doc__, {"jaxqn": jaxqn, "jnp": jnp}, "", None, 0)
    with jax.enable_x64(False):
        failed, attempted = doctest.DocTestRunner().run(test)
    assert attempted and not failed
