"""Turn the pages' LaTeX into MathML, which browsers draw with no script and no network."""

import html
import re

from latex2mathml.converter import convert

# What the extension `arithmatex` leaves: a span with \(…\), or a div with \[…\].
_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
# The converter leaves ∼ and the names of functions without space, and gives a bar too much.
_SPACING = {
    r"<m[io]>(~|&#x0007E;)</m[io]>": "<mo>∼</mo>",
    r"<m[io][^>]*>(log|cos|sin|det)</m[io]>": r'<mo lspace="0.17em" rspace="0.17em">\1</mo>',
    r"<mo[^>]*>(\||&#x0007C;)</mo>": "<mi>|</mi>",
}


def on_page_content(content: str, **_: object) -> str:
    """The page's HTML, with each formula rendered."""

    def rendered(formula: re.Match[str]) -> str:
        tag, latex = formula.groups()
        mathml = convert(html.unescape(latex), display="block" if tag == "div" else "inline")
        for pattern, better in _SPACING.items():
            mathml = re.sub(pattern, better, mathml)
        return f'<{tag} class="arithmatex">{mathml}</{tag}>'

    return _FORMULA.sub(rendered, content)
