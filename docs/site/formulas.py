"""Typeset formulas as MathML while the site is built, so that pages need no script for them."""

import html
import logging
import re
from importlib.metadata import distribution
from typing import Any

from math_core import LatexError, LatexToMathML
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

# What pymdownx.arithmatex makes of $...$ and $$...$$.
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)
NOT_PROSE = re.compile(r"<(code|math)\b.*?</\1>", re.S)
# Browsers need a font with a MATH table, and many systems have none.
FONT = "ziamath/fonts/STIXTwoMath-Regular.ttf"

log = logging.getLogger("mkdocs.hooks.formulas")
converter = LatexToMathML(fancy_error=False)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    font = str(distribution("ziamath").locate_file(FONT))
    files.append(File.generated(config, "assets/math.ttf", abs_src_path=font))
    return files


def on_page_content(content: str, page: Page, **_: Any) -> str:
    def typeset(found: re.Match[str]) -> str:
        tag, latex = found[1], html.unescape(found[2])
        try:
            mathml = converter.convert_with_local_state(latex, displaystyle=tag == "div")
        except LatexError as error:
            log.warning(f"{page.file.src_uri}: cannot typeset {latex!r}: {error}")
            return found[0]
        return f'<{tag} class="formula">{mathml}</{tag}>'

    content = FORMULA.sub(typeset, content)
    for stray in re.findall(r"\$.{0,60}", NOT_PROSE.sub("", content)):
        log.warning(
            f"{page.file.src_uri}: {stray!r} was not read as a formula. Put blank lines around "
            "$$...$$, and no spaces just inside $...$. For the sign itself, write &#36;."
        )
    return content
