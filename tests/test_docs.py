"""Every Python example in the README, the manual and the docstrings runs."""

import doctest
import importlib
import pkgutil
import re
from pathlib import Path

import jax
import pytest

import dptraj

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    jax.config.update("jax_enable_x64", False)
    try:
        with jax.numpy_rank_promotion("allow"):
            exec(compile("\n".join(blocks(page, "python")), page.name, "exec"), {})
    finally:
        jax.config.update("jax_enable_x64", True)


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_docstring_examples_hold():
    names = [m.name for m in pkgutil.walk_packages(dptraj.__path__, "dptraj.")]
    with jax.enable_x64(False):
        results = [
            doctest.testmod(importlib.import_module(n)) for n in names if "__main__" not in n
        ]
    assert sum(result.attempted for result in results) > 0
    assert sum(result.failed for result in results) == 0
