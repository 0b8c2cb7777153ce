"""Rows of text as a table: plain, CSV, Markdown, LaTeX or HTML. The first row is the header. Text stays text."""

import csv
import html
import io
import math
import re
from collections.abc import Iterable, Sequence
from typing import Any

Rows = Sequence[Sequence[str]]

_LATEX = {
    **{mark: f"\\{mark}" for mark in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "[": "{[}", "]": "{]}", "*": "{*}"},
}


def known(value: Any) -> Any:
    """With None for each number that is not finite."""
    if isinstance(value, dict):
        return {key: known(item) for key, item in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value


def csv_text(rows: Iterable[Sequence[Any]]) -> str:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows(
        [f"'{cell}" if isinstance(cell, str) and cell.lstrip()[:1] in tuple("=+-@") else known(cell) for cell in row]
        for row in rows
    )
    return buffer.getvalue()


def aligned(rows: Rows) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip() for row in rows]


def plain_table(rows: Rows, remarks: Sequence[str]) -> str:
    return "\n".join([*aligned(rows), "", *remarks])


def _markdown(text: str) -> str:
    return re.sub(r"[\\`*|<>$~&]|(?<!\w)_|_(?!\w)|(?<=\])[(\[]", r"\\\g<0>", " ".join(text.split()))


def markdown_table(rows: Rows, remarks: Sequence[str]) -> str:
    header, *body = (f"| {' | '.join(map(_markdown, row))} |" for row in rows)
    return "\n".join([header, "|---" * len(rows[0]) + "|", *body, "", *(f"- {_markdown(each)}" for each in remarks)])


def _latex(text: str) -> str:
    text = " ".join(text.split()).translate(str.maketrans(_LATEX)).replace("+-", r"$\pm$")
    return re.sub(r"(?<![\w)-])-(?=\d)", "$-$", text)


def latex_table(rows: Rows, remarks: Sequence[str]) -> str:
    """A tabular that needs no package, with the remarks as comments."""
    header, *body = (" & ".join(map(_latex, row)) + r" \\" for row in rows)
    table = [rf"\begin{{tabular}}{{{'l' * len(rows[0])}}}", r"\hline", header, r"\hline", *body, r"\hline"]
    return "\n".join([*(f"% {' '.join(each.split())}" for each in remarks), *table, r"\end{tabular}"])


def html_table(rows: Rows, remarks: Sequence[str]) -> str:
    def line(row: Sequence[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row) + "</tr>"

    table = f"<table><thead>{line(rows[0], 'th')}</thead><tbody>{''.join(line(row, 'td') for row in rows[1:])}</tbody>"
    below = "<br>".join(map(html.escape, remarks))
    return f'<div class="tex2jax_ignore mathjax_ignore">{table}</table><p>{below}</p></div>'
