import re
from pathlib import Path

import jax
import pytest

import plqjax as plq
from plqjax.__main__ import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


@pytest.mark.parametrize("page", [p for p in PAGES if examples(p)], ids=lambda page: page.name)
def test_examples_run_with_jax_as_installed(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    source = "\n".join(examples(page))
    with jax.enable_x64("jax_enable_x64" in source):
        exec(compile(source, str(page), "exec"), {"__name__": "example"})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target


def test_the_reference_lists_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in plq.__all__ if not re.search(rf"`{name}\b", text)] == []


def test_the_demo_recovers_the_slope_that_least_squares_loses(capsys):
    main()
    lines = capsys.readouterr().out
    assert float(re.search(r"^dose +(\S+)", lines, re.M)[1]) == pytest.approx(2, abs=0.1)
    assert "0, 1, 2, 3, 4, 5, 50, 120" in " ".join(lines.split())
    assert abs(float(re.search(r"Least squares .* dose (\S+),", lines)[1]) - 2) > 1
