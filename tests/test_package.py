"""What is public, which way imports run, and what importing does."""

import ast
import importlib
import os
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import dptraj

PACKAGE = Path(dptraj.__file__).parent

PUBLIC = {
    "dptraj": """BodyState Corridor Limits Map Peak Pins Plan Report Separation Status SwarmPlan
        Trajectory allocate_durations check energy flatness plan_corridor plan_map plan_route
        plan_swarm plan_waypoints random_corridor separation solve solve_yaw to_coefficients
        to_end_derivatives""",
    "dptraj.costs": "Minimum aggressiveness barrier energy first_guess minimize total violation",
    "dptraj.io": """Fit RotorPyTrajectory Waypoints fit from_ppoly read_corridor read_map
        read_origin read_trajectory read_waypoints smooth to_crazyflow to_ppoly write_trajectory""",
    "dptraj.plot": "overview page path profiles",
}

LAYERS = [
    "_types _backend",
    "_validate _masking _padding",
    "_sweep",
    "_curve",
    "_limits _space",
    "_check",
    "_plan costs",
    "_routes _swarm",
    "__init__",
    "io plot",
    "_cli __main__",
]
LAYER = {name: level for level, names in enumerate(LAYERS) for name in names.split()}


@pytest.mark.parametrize("name", PUBLIC)
def test_public_names(name):
    module = importlib.import_module(name)
    assert sorted(module.__all__) == PUBLIC[name].split()
    assert all(getattr(module, public).__doc__ for public in module.__all__)


def test_nothing_else_is_public():
    submodules = {"costs", "io", "plot"}
    assert {path.stem for path in PACKAGE.glob("[a-z]*")} == submodules | {"py"}
    assert {name for name in vars(dptraj) if name[0] != "_"} - submodules == set(dptraj.__all__)


def imported_modules(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, path
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_run_one_way():
    for path in PACKAGE.rglob("*.py"):
        own = LAYER[path.relative_to(PACKAGE).parts[0].removesuffix(".py")]
        for module in imported_modules(path):
            top, inner, *_ = f"{module}.".split(".")
            if top == "dptraj":
                assert LAYER.get(inner, LAYER["__init__"]) <= own, f"{path} imports {module}"


def test_importing_changes_no_setting_and_loads_nothing_heavy():
    script = """
import os, sys, jax
before = dict(os.environ), dict(jax.config.values)
import dptraj
assert dict(os.environ) == before[0]
assert all(jax.config.values[name] == value for name, value in before[1].items())
heavy = {"dptraj.io", "dptraj.plot", "dptraj._cli", "jaxopt", "matplotlib"} & set(sys.modules)
assert not heavy, heavy
"""
    environment = os.environ | {"PYTHONPATH": str(PACKAGE.parent)}
    subprocess.run([sys.executable, "-c", script], check=True, env=environment)


def test_the_version_is_the_projects():
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())
    assert dptraj.__version__ == project["project"]["version"]
