"""An MkDocs hook that renders formulas as MathML, so that the site needs no script or network."""

import html
import re

from latex2mathml.converter import convert

FORMULA = re.compile(r'<(span|div) class="arithmatex">\s*\\[(\[](.*?)\\[)\]]\s*</\1>', re.DOTALL)


def render(match: re.Match[str]) -> str:
    latex = html.unescape(match[2])
    return f"<p>{convert(latex, display='block')}</p>" if match[1] == "div" else convert(latex)


def on_page_content(content: str, **_: object) -> str:
    return FORMULA.sub(render, content)
