"""Every example in the README, the manual and the docstrings runs, as a new user has JAX set."""

import doctest
import importlib
import pkgutil
import re
import shlex
import shutil
from pathlib import Path

import jax
import pytest

import dptraj
from dptraj._cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def blocks(page):
    return re.findall(r"^```(python|sh)\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


def case(page):
    """Apart from the README, a page that plans or loops has programs of its own to compile."""
    long = any(re.search(r"plan_\w+\(|dptraj (plan|swarm)|scan\(", x) for _, x in blocks(page))
    return pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (long and page != PAGES[0]))


@pytest.mark.parametrize("page", [*map(case, filter(blocks, PAGES))])
def test_examples_run(page, tmp_path, monkeypatch):
    """In order, so that one may read what another wrote. Of the shell, only dptraj is run."""
    if page.stem == "pytorch":
        pytest.importorskip("torch_jax_interop")
    shutil.copytree(ROOT / "scripts" / "examples", tmp_path / "scripts" / "examples")
    monkeypatch.chdir(tmp_path)
    jax.config.update("jax_enable_x64", False)
    try:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            names = {}
            for language, text in blocks(page):
                if language == "python":
                    exec(compile(text, page.name, "exec"), names)
                    continue
                for command in re.findall(r"^dptraj (.*)", text.replace("\\\n", ""), re.M):
                    assert main(shlex.split(command)) == 0, command
    finally:
        jax.config.update("jax_enable_x64", True)


def test_the_readmes_links_lead_somewhere():
    """The site's strict build sees to those of the manual."""
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", PAGES[0].read_text("utf-8"))
    assert targets and [target for target in targets if not (ROOT / target).exists()] == []


def test_the_reference_has_every_public_name():
    listed = re.findall(r"^::: (.*)", (ROOT / "docs" / "api.md").read_text("utf-8"), re.M)
    modules = map(importlib.import_module, ("dptraj", "dptraj.io", "dptraj.plot", "dptraj.costs"))
    public = {f"{module.__name__}.{name}" for module in modules for name in module.__all__}
    assert set(listed) == public - {"dptraj.costs.energy"}


def test_docstring_examples_hold():
    names = [m.name for m in pkgutil.walk_packages(dptraj.__path__, "dptraj.")]
    with jax.enable_x64(False):
        results = [
            doctest.testmod(importlib.import_module(n)) for n in names if "__main__" not in n
        ]
    assert sum(result.attempted for result in results) > 0
    assert sum(result.failed for result in results) == 0
