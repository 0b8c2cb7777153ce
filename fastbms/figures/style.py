"""The look of every figure, and saving one without a display."""

import contextlib
import io
import textwrap
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.ticker import LogFormatter, NullFormatter

from fastbms.errors import InputError
from fastbms.results.statistics import Estimate

# Okabe and Ito's colours, which stay distinct with colour-blindness, then two more.
_COLOURS = ("#D55E00", "#0072B2", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555", "#882255", "#999933")
MARKERS = "osD^vP*Xh"
_SUFFIXES = (".png", ".pdf", ".svg")
_STYLE: Any = {
    "text.parse_math": False,  # users' names stay text
    "text.usetex": False,
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
    "lines.linewidth": 1.3,
    "savefig.dpi": 170,
    "pdf.fonttype": 42,
}


class _NotebookFigure(Figure):
    """Shows itself in a notebook without pyplot."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=110)
        return buffer.getvalue()


def error_bars(estimates: Sequence[Estimate]) -> Any:
    lengths = [[each.value - each.low for each in estimates], [each.high - each.value for each in estimates]]
    return np.abs(np.nan_to_num(lengths))


def colours(names: Sequence[str]) -> dict[str, str]:
    return {name: _COLOURS[index % len(_COLOURS)] for index, name in enumerate(dict.fromkeys(names))}


def panels(rows: int, columns: int, height: float = 2.3, **sharing: Any) -> tuple[Figure, Any]:
    figure = _NotebookFigure(figsize=(max(7.2, 2.6 * columns), 0.6 + height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **sharing)


def wrapped(text: str, width: int = 48) -> str:
    return textwrap.fill(text, width, max_lines=3, placeholder="...")


def legend(figure: Figure, entries: dict[str, Any]) -> None:
    """Above the panels. Labels are set afterwards, since Matplotlib drops those that start with an underscore."""
    columns = min(len(entries), max(1, min(5, int(90 / (max(map(len, entries)) + 7)))))
    box = figure.legend(list(entries.values()), ["x"] * len(entries), loc="outside upper center", ncols=columns)
    for text, label in zip(box.get_texts(), entries, strict=True):
        text.set_text(label)


def names_a_file(out: Path) -> bool:
    if out.suffix.lower() in (".jpg", ".jpeg", ".eps", ".tif", ".tiff", ".h5"):
        raise InputError(f"{out}: a figure is saved as .png, .pdf or .svg")
    return out.suffix.lower() in _SUFFIXES


def figure_path(out: Path, name: str, suffix: str) -> Path:
    return out if names_a_file(out) else out / f"{name}.{suffix}"


@contextlib.contextmanager
def writing(path: Path) -> Iterator[Path]:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield path
    except OSError as error:
        raise InputError(f"{path}: cannot write it: {error.strerror}. Choose another --out") from None


def styled(make: Callable[[], Figure]) -> Figure:
    """A figure that keeps this look wherever it is drawn later."""
    with matplotlib.rc_context(_STYLE):
        figure = make()
        for panel in figure.axes:
            for axis in (panel.xaxis, panel.yaxis):
                axis.set_tick_params(labelsize=_STYLE["font.size"])
                if isinstance(axis.get_major_formatter(), LogFormatter):  # its labels would need mathtext
                    axis.set_major_formatter("{x:g}")
                    axis.set_minor_formatter(NullFormatter())
        figure.findobj(Text)  # makes the tick labels now, while users' text is not parsed
    return figure


def save(make: Callable[[], Figure], path: Path) -> None:
    figure = styled(make)
    with matplotlib.rc_context(_STYLE), writing(path):
        figure.savefig(path)
