"""The manuscript's parts as one Word file, through python-docx."""

import io
import re
from collections.abc import Iterable

import docx
from docx.document import Document
from docx.oxml import parse_xml
from docx.oxml.ns import nsdecls
from docx.shared import Inches, Pt, RGBColor

from bayesjm.manuscript.figures import PrintedFigure
from bayesjm.manuscript.table import PrintedTable

_TEXT_WIDTH = 6.5
# XML cannot hold these.
_UNPRINTABLE = re.compile("[\x00-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]")


def word_file(
    title: str,
    cautions: list[str],
    methods: str,
    tables: Iterable[PrintedTable],
    figures: Iterable[PrintedFigure],
) -> bytes:
    """Give a document with the methods, then the tables, then the figures with their captions."""
    document = docx.Document()
    about = document.core_properties
    about.author, about.comments, about.title = "", "", _printable(title)
    section = document.sections[0]
    section.left_margin = section.right_margin = Inches(1)
    for name in ("Normal", "Heading 1", "Heading 2"):
        font = document.styles[name].font
        font.name, font.color.rgb = "Times New Roman", RGBColor(0, 0, 0)
    document.add_heading(_printable(title), 1)
    if cautions:
        document.add_heading("To settle before submitting", 2)
    for caution in cautions:
        document.add_paragraph(_printable(caution), "List Bullet")
    document.add_heading("Statistical methods", 2)
    for paragraph in methods.split("\n\n"):
        document.add_paragraph(_printable(paragraph))
    for k, table in enumerate(tables, 1):
        _caption(document, f"Table {k}.", table.caption)
        _table(document, table)
    for k, figure in enumerate(figures, 1):
        _caption(document, f"Figure {k}.", figure.caption)
        width = min(figure.figure.get_figwidth(), _TEXT_WIDTH)
        document.add_picture(io.BytesIO(figure.render("png")), width=Inches(width))
    document.save(buffer := io.BytesIO())
    return buffer.getvalue()


def _printable(text: object) -> str:
    return _UNPRINTABLE.sub("\ufffd", str(text))


def _caption(document: Document, number: str, caption: str) -> None:
    paragraph = document.add_paragraph()
    paragraph.add_run(number).bold = True
    paragraph.add_run(f" {_printable(caption)}")
    paragraph.paragraph_format.keep_with_next, paragraph.paragraph_format.space_before = True, Pt(18)


def _table(document: Document, table: PrintedTable) -> None:
    """Add a table with rules above and below its heading and at its end, as journals set them."""
    rows = [list(table.cells.columns), *table.cells.to_numpy().tolist()]
    grid, widths = document.add_table(0, len(rows[0])), [Inches(_TEXT_WIDTH * w) for w in table.shares]
    grid.autofit = False
    for column, width in zip(grid.columns, widths, strict=True):
        column.width = width
    for i, texts in enumerate(rows):
        row = grid.add_row()
        # python-docx has no names for repeated headings, unbroken rows or borders.
        marks = row._tr.get_or_add_trPr()  # noqa: SLF001
        for mark in ["cantSplit"] + ["tblHeader"] * (i == 0):
            marks.append(parse_xml(f"<w:{mark} {nsdecls('w')}/>"))
        edges = ["top"] * (i == 0) + ["bottom"] * (i in (0, len(rows) - 1))
        rules = "".join(f'<w:{edge} w:val="single" w:sz="6" w:color="000000"/>' for edge in edges)
        for cell, text in zip(row.cells, texts, strict=True):
            paragraph = cell.paragraphs[0]
            run = paragraph.add_run(_printable(text))
            run.bold, run.font.size = i == 0, Pt(9)
            paragraph.paragraph_format.space_before = paragraph.paragraph_format.space_after = Pt(2)
            if rules:
                borders = parse_xml(f"<w:tcBorders {nsdecls('w')}>{rules}</w:tcBorders>")
                cell._tc.get_or_add_tcPr().append(borders)  # noqa: SLF001
    if table.notes:
        paragraph = document.add_paragraph()
        paragraph.add_run(_printable(" ".join(table.notes))).font.size = Pt(8)
        paragraph.paragraph_format.space_before = Pt(4)
