import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import plqjax as plq
from plqjax import plot, sklearn, video

pytestmark = pytest.mark.long

ROOT = Path(__file__).parents[2]


def build(config, site):
    command = [sys.executable, "-m", "mkdocs", "build", "-f", config, "-d", site]
    return subprocess.run(command, capture_output=True, encoding="utf-8")


@pytest.fixture(scope="module")
def pages(tmp_path_factory):
    site = tmp_path_factory.mktemp("site")
    built = build(ROOT / "docs" / "site" / "mkdocs.yml", site)
    assert built.returncode == 0, built.stderr
    return {
        path.relative_to(site).as_posix(): path.read_text(encoding="utf-8")
        for path in site.rglob("*.html")
    }


def test_the_site_has_an_entry_for_every_public_name(pages):
    entries = set(re.findall(r'<h\d id="(plqjax[\w.]+)"', "".join(pages.values())))
    public = {f"{m.__name__}.{name}" for m in (plq, plot, sklearn, video) for name in m.__all__}
    assert public - entries == set()
    assert public - set(re.findall(r'href="[^"]*#([\w.]+)"', pages["docs/api.html"])) == set()


def test_the_gallery_has_every_notebook(pages):
    names = {f"{path.stem}.html" for path in (ROOT / "notebooks").glob("*.ipynb")}
    assert set(re.findall(r'<a href="(\w+\.html)"><img', pages["notebooks/index.html"])) == names


@pytest.mark.parametrize(
    "name", ["docs/mathematics.html", "notebooks/value_function.html", "reference/penalties.html"]
)
def test_formulas_are_typeset(pages, name):
    assert '<math display="block">' in pages[name]


def test_no_page_loads_anything_from_elsewhere(pages):
    remote = r"""<(?:script|link|img|iframe)\b[^>]*\b(?:src|href)=["'](?:https?:)?//[^>]*"""
    assert re.findall(remote, "".join(pages.values())) == []


def test_faults_in_a_page_stop_the_build(tmp_path):
    """With the site's own settings and hooks, on a repository of two pages."""
    site = tmp_path / "docs" / "site"
    shutil.copytree(ROOT / "docs" / "site", site, ignore=shutil.ignore_patterns("reference"))
    (site / "small.yml").write_text(
        "INHERIT: mkdocs.yml\nnav: [README.md]\nwatch: []\nplugins: []\n"
        "hooks: [repository.py, formulas.py]\n"
    )
    (tmp_path / "docs" / "forgotten.md").write_text("# Forgotten")
    (tmp_path / "README.md").write_text(
        r"$\nonsense$, $x + y $, [a](docs/absent.md), [b](docs/forgotten.md#nowhere)"
    )
    built = build(site / "small.yml", tmp_path / "built")
    assert built.returncode != 0
    warnings = built.stderr.split("WARNING")[1:]
    for fault in ("cannot typeset", "not read as a formula", "absent.md", "#nowhere", '"nav"'):
        assert any(fault in warning.splitlines()[0] for warning in warnings), fault
