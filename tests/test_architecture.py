"""The general parts know no particular model, and a new model needs only its file and a line."""

import ast
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import mortzoo as mz
from mortzoo.models.core import build_graph, parameter_behind, role
from mortzoo.models.registry import zoo
from scripts.examples import example

ROOT = Path(__file__).parents[1]
NEW_MODEL = '''
from dataclasses import dataclass

from mortzoo.distributions.prior import Prior
from mortzoo.models.components.walks import random_walk
from mortzoo.models.core import Model


@dataclass(frozen=True, kw_only=True)
class EvenTrend(Model):
    """Every age improves alike."""

    def default_priors(self):
        return {"level": Prior("Normal", -3, 0.5), "sigma": Prior("Gamma", mu=0.03, sigma=0.01)}

    def log_rate(self):
        return self.prior("level", "age")[:, None] + random_walk("trend", -0.01, self.prior("sigma"))
'''


@pytest.fixture
def checkout(tmp_path):
    """A copy of the project to change, and a function that runs Python in it."""
    for folder in ("mortzoo", "scripts", "tests"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    shutil.copy(ROOT / "pyproject.toml", tmp_path)

    def python(*arguments):
        variables = os.environ | {"PYTHONPATH": str(tmp_path)}
        done = subprocess.run(
            [sys.executable, *arguments], cwd=tmp_path, env=variables, capture_output=True, text=True
        )
        return done.returncode, " ".join((done.stdout + done.stderr).split())

    return python


def append(path, text):
    path.write_text(path.read_text(encoding="utf-8") + text, encoding="utf-8")


def test_a_new_model_is_found_by_the_command_the_tests_and_calibration(checkout, tmp_path):
    (tmp_path / "mortzoo/models/population/even_trend.py").write_text(NEW_MODEL)
    line = "from .models.population.even_trend import EvenTrend as EvenTrend\n"
    append(tmp_path / "mortzoo/__init__.pyi", line)
    files = ["tests/cli/test_commands.py", "tests/inference/test_saved_formats.py"]
    status, printed = checkout("-m", "pytest", "-q", "-p", "no:xdist", "-k", "even-trend", *files)
    assert (status, "2 passed" in printed) == (0, True), printed
    status, printed = checkout("scripts/calibrate.py", "even-trend", "--simulations", "10", "--cores", "1")
    assert (status, "| even-trend | nuts | 10 |" in printed) == (0, True), printed


def test_the_import_rules_catch_a_particular_model_and_a_circle(checkout, tmp_path):
    append(tmp_path / "mortzoo/ppc/cells.py", "import mortzoo.models.portfolio.two_step\n")
    append(tmp_path / "mortzoo/inference/geometry/mode.py", "import mortzoo.inference.samplers.nuts\n")
    status, printed = checkout(
        "-c", "from importlinter.cli import lint_imports as run; exit(run(no_cache=True))"
    )
    assert status == 1
    assert "nor anything that does BROKEN" in printed
    assert "in a circle BROKEN" in printed


def test_nothing_outside_the_models_uses_their_private_members_or_their_names_as_text():
    classes = {kind.__name__ for kind in zoo().values()}
    for path in sorted((ROOT / "mortzoo").rglob("*.py")):
        text = path.read_text(encoding="utf-8")
        texts = {node.value for node in ast.walk(ast.parse(text)) if isinstance(node, ast.Constant)}
        assert not {name for name in texts & classes if f"import {name}" not in text}, path
        assert "models" in path.relative_to(ROOT).parts or not re.search(r"\bmodel\._[a-z]", text), path


VARIANTS = [
    mz.LeeCarter(smooth=True, dynamics="shocks"),
    mz.LeeCarter(terms=2, constraint="sum", dynamics="arima(1,0,1)"),
    mz.JointPortfolio(factors="lognormal"),
]


@pytest.mark.parametrize("model", [*(kind() for kind in zoo().values()), *VARIANTS], ids=repr)
def test_the_zoo_declares_its_working_variables_and_relies_on_no_name(model):
    graph = build_graph(model, *example(model))
    assert not [n for n in graph.named_vars if parameter_behind(graph, n) and role(graph, n).working is None]
