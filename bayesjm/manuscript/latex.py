"""The manuscript's parts as LaTeX, through pandas and pylatexenc."""

import re

from pylatexenc.latexencode import RULE_DICT, UnicodeToLatexConversionRule, UnicodeToLatexEncoder

from bayesjm.manuscript.figures import PrintedFigure
from bayesjm.manuscript.table import PrintedTable

_OWN = {"|": r"\textbar{}", "\u2003": r"\hspace*{1em}", "√": r"\ensuremath{\surd}", "−": r"\ensuremath{-}"}
# After the end of a row, LaTeX would take these for its own.
_OWN |= {"[": "{[}", "]": "{]}", "*": "{*}"}
# The commands for Cyrillic work only under a font encoding of its own.
_OWN |= {chr(code): chr(code) for code in range(0x400, 0x530)}
_ENCODER = UnicodeToLatexEncoder(
    conversion_rules=[
        UnicodeToLatexConversionRule(RULE_DICT, {ord(c): v for c, v in _OWN.items()}),
        "defaults",
    ],
    unknown_char_warning=False,
)
_PREAMBLE = r"""\documentclass{article}
\usepackage[T1]{fontenc}
\usepackage[margin=20mm]{geometry}
\usepackage{array,booktabs,graphicx,longtable}
\begin{document}"""


def escaped(text: object) -> str:
    """Make text print as typed. A script that LaTeX has no commands for is left as Unicode."""
    return str(_ENCODER.unicode_to_latex(re.sub("[\x00-\x1f\x7f]", " ", str(text))))


def latex_table(name: str, table: PrintedTable) -> str:
    """Give a ``longtable``, which needs the packages array, booktabs and longtable."""
    columns = "".join(
        rf">{{\raggedright\arraybackslash}}p{{\dimexpr{share - 0.0005:.3f}\linewidth-2\tabcolsep}}"
        for share in table.shares
    )
    # Two headings may be alike, which the styler cannot take.
    cells = table.cells.set_axis(range(table.cells.shape[1]), axis="columns").reset_index(drop=True)
    styler = cells.style.hide(axis="index").format(escaped)
    styler.relabel_index(
        [escaped(each).replace("{", "{{").replace("}", "}}") for each in table.cells], axis=1
    )
    body = styler.to_latex(
        environment="longtable",
        column_format=columns,
        hrules=True,
        caption=escaped(table.caption),
        label=f"tab:{name}",
    )
    notes = rf"\noindent{{\footnotesize {escaped(' '.join(table.notes))}\par}}" * bool(table.notes)
    return f"% Needs \\usepackage{{array,booktabs,longtable}}\n{{\\small\n{body}}}\n{notes}\n"


def latex_document(
    title: str, cautions: list[str], methods: str, tables: list[str], figures: dict[str, PrintedFigure]
) -> str:
    """Give a document that reads the files of these tables and PDF figures from its own folder."""
    lines = [_PREAMBLE, rf"\section*{{{escaped(title)}}}"]
    if cautions:
        items = [rf"\item {escaped(each)}" for each in cautions]
        lines += [r"\subsection*{To settle before submitting}", r"\begin{itemize}", *items, r"\end{itemize}"]
    lines += [r"\subsection*{Statistical methods}", *map(escaped, methods.split("\n\n"))]
    lines += [rf"\input{{{file}}}" for file in tables]
    lines += [
        rf"\begin{{figure}}[p]\centering\includegraphics{{{file}}}\caption{{{escaped(each.caption)}}}\end{{figure}}"
        for file, each in figures.items()
    ]
    return "\n\n".join([*lines, "\\end{document}\n"])
