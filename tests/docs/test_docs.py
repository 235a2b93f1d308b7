import dataclasses
import enum
import importlib.metadata
import inspect
import os
import re
import runpy
import subprocess
import sys
import zipfile
from pathlib import Path

import jax
import pytest
from hatchling.builders.wheel import WheelBuilder
from packaging.requirements import Requirement

import plqjax as plq
from plqjax import plot, sklearn, video
from plqjax.__main__ import main
from plqjax.curves.result import Curve
from plqjax.formula.hypotheses import WaldTest
from plqjax.formula.model import Model
from plqjax.formula.quantile_model import QuantileModel
from plqjax.likelihood.grid import GridSearch
from plqjax.lowrank.result import Decomposition
from plqjax.problem.solution import History
from plqjax.smoothing.result import Smooth
from plqjax.solvers.protocol import Solver

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
API = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (plq, plot, sklearn, video)
    for name in module.__all__
}
RESULTS = [plq.Solution, plq.Summary, video.Separation]
RESULTS += [Curve, Decomposition, GridSearch, History, Model, QuantileModel, Smooth, WaldTest]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


def run(page, blocks):
    source = "\n".join(blocks)
    with jax.enable_x64("jax_enable_x64" in source):
        exec(compile(source, str(page), "exec"), {"__name__": "example"})


@pytest.mark.parametrize("page", [p for p in PAGES if examples(p)], ids=lambda page: page.name)
@pytest.mark.long
def test_examples_run_with_jax_as_installed(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run(page, [block for block in examples(page) if "import nnx" not in block])


@pytest.mark.long
def test_the_example_of_nnx_runs():
    """By itself, since nnx imports private names of JAX, which a new release may have dropped."""
    pytest.importorskip("flax.nnx", exc_type=ImportError)
    blocks = examples(page := ROOT / "docs" / "integrations.md")
    (place,) = (k for k, block in enumerate(blocks) if "import nnx" in block)
    run(page, blocks[: place + 1])


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target


def test_the_reference_lists_every_public_name():
    assert [name for name in PUBLIC if not re.search(rf"`{name.split('.')[-1]}\b", API)] == []


def arguments(function):
    function = function.__init__ if inspect.isclass(function) else function
    return {k: p for k, p in inspect.signature(function).parameters.items() if k != "self"}


@pytest.mark.parametrize(("of", "name", "listed"), re.findall(r"`([ps]\.)?(\w+)\(([^`]*)\)`", API))
def test_the_reference_gives_each_signature_as_the_code_has_it(of, name, listed):
    owners = [plq, plot, sklearn, video, plq.Penalty, *RESULTS]
    name = "__call__" if name == "p" else name
    owners = [Curve] if name in ("interval", "predict", "plot") else owners
    owners = [Smooth] if of == "s." else owners
    function = next(getattr(owner, name) for owner in owners if hasattr(owner, name))
    actual = arguments(function)
    # The page names these once, above their tables.
    shared = {plq.Penalty: ["scale"], Solver: ["tol", "max_steps", "history", "progress"]}
    for base, keywords in shared.items():
        if inspect.isclass(function) and issubclass(function, base):
            assert {actual.pop(k).kind for k in keywords} == {inspect.Parameter.KEYWORD_ONLY}

    written = arguments(eval(f"lambda {listed}: None", dict(vars(plq))))
    assert [(k, p.kind) for k, p in written.items()] == [(k, p.kind) for k, p in actual.items()]
    for k, p in written.items():
        assert p.default is p.empty or repr(p.default) == repr(actual[k].default)


def unexplained(value):
    """The arguments, fields and methods that have no entry or mention in a docstring."""
    if not value.__doc__:
        return ["itself"]
    text, names, missing = value.__doc__, [], []
    if not inspect.isclass(value):
        names = list(arguments(value))
    elif issubclass(value, enum.Enum):
        names = list(value.__members__)
    elif value in RESULTS:
        fields = getattr(value, "_fields", None) or [f.name for f in dataclasses.fields(value)]
        names = [name for name in fields if name in value.__annotations__ and name[0] != "_"]
    elif not issubclass(value, Warning) and value is not plq.Penalty:
        names = list(arguments(value))
    # The methods of a family are explained once, on `Penalty`; those of a solver are not public.
    if inspect.isclass(value) and not {plq.Penalty, Solver} & set(value.__mro__[1:]):
        for name, method in inspect.getmembers(value, inspect.isfunction):
            if name[0] != "_" and method.__module__.startswith("plqjax"):
                missing += [f"{name}: {each}" for each in unexplained(method)]
    return missing + [k for k in names if not re.search(rf"`{k}`|^ +{k}:", text, re.M)]


@pytest.mark.parametrize("value", dict.fromkeys([*PUBLIC.values(), *RESULTS]))
def test_docstrings_explain_every_argument_and_field(value):
    assert unexplained(value) == []


@pytest.mark.parametrize(
    ("package", "use"),
    [
        ("formulaic", lambda: plq.regress("y ~ x", {})),
        ("matplotlib", lambda: runpy.run_path(plot.__file__)),
        ("sklearn", lambda: runpy.run_path(sklearn.__file__)),
    ],
)
def test_a_missing_extra_names_the_readmes_install_command(package, use, monkeypatch):
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(ImportError, match="In a clone of plqjax, run: ") as error:
        use()
    assert str(error.value).split("run: ")[1] in PAGES[0].read_text(encoding="utf-8")


def link_requirements(distribution, folder):
    """Show in `folder` the installed packages that pip would bring with no extras."""
    for requirement in map(Requirement, distribution.requires or []):
        if requirement.marker is None or requirement.marker.evaluate({"extra": ""}):
            needed = importlib.metadata.distribution(requirement.name)
            for top in {file.parts[0] for file in needed.files} - {"..", "__pycache__"}:
                if not (folder / top).exists():
                    (folder / top).symlink_to(needed.locate_file(top))
            link_requirements(needed, folder)


def demo_from_a_bare_wheel(folder):
    (wheel,) = WheelBuilder(str(ROOT)).build(directory=str(folder), versions=["standard"])
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(folder)
    link_requirements(importlib.metadata.PathDistribution(*folder.glob("*.dist-info")), folder)
    command, env = [sys.executable, "-S", "-m", "plqjax"], os.environ | {"PYTHONPATH": ""}
    done = subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True)
    assert done.returncode == 0 and ".[formula]" in done.stdout, done.stderr
    return done.stdout


@pytest.mark.long
@pytest.mark.parametrize("bare", [False, True], ids=["with extras", "from a bare wheel"])
def test_the_demo_recovers_the_slope_that_least_squares_loses(bare, capsys, tmp_path):
    lines = demo_from_a_bare_wheel(tmp_path) if bare else main() or capsys.readouterr().out
    assert float(re.search(r"^dose +(\S+)", lines, re.M)[1]) == pytest.approx(2, abs=0.1)
    assert "0, 1, 2, 3, 4, 5, 50, 120" in " ".join(lines.split())
    assert abs(float(re.search(r"Least squares .* dose (\S+),", lines)[1]) - 2) > 1
