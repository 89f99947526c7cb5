"""Render a report's figures with one measuring pass, where ``savefig`` would take two and a dry run."""

import io

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.image import imsave

# Inches around each panel's labels, which leaves room for ticks that change when the panel moves.
_PAD = 0.07


def quick_png(figure: Figure, *, dpi: int) -> bytes:
    """Render a figure for the last time: its layout is fixed afterwards."""
    figure.set_dpi(dpi)
    figure.set_facecolor("white")
    surface, buffer = FigureCanvasAgg(figure), io.BytesIO()
    if _place_panels(figure):
        figure.set_layout_engine("none")
    surface.draw()
    if _touches_edge(np.asarray(surface.buffer_rgba())):
        figure.set_layout_engine("constrained")
        surface.draw()
    pixels = np.asarray(surface.buffer_rgba())
    imsave(buffer, pixels, format="png", origin="upper", dpi=dpi, pil_kwargs={"compress_level": 3})
    return buffer.getvalue()


def _place_panels(figure: Figure) -> bool:
    """Fit a plain grid of panels above any legend; give False for anything else, such as a colour bar."""
    cells = [spec for each in figure.axes if (spec := each.get_subplotspec()) is not None]
    if len(cells) != len(figure.axes) or len({id(each.get_gridspec()) for each in cells}) != 1:
        return False
    shape, pad = cells[0].get_geometry()[:2], _PAD * figure.dpi
    # The room that labels take before and after each column, and each row from the bottom.
    across, up = np.zeros((shape[1], 2)), np.zeros((shape[0], 2))
    places = [(cell.colspan.start, shape[0] - 1 - cell.rowspan.start) for cell in cells]
    for axes, (column, row) in zip(figure.axes, places, strict=True):
        outer, inner = axes.get_tightbbox(for_layout_only=True), axes.bbox
        assert outer is not None
        across[column] = np.maximum(across[column], [inner.x0 - outer.x0, outer.x1 - inner.x1])
        up[row] = np.maximum(up[row], [inner.y0 - outer.y0, outer.y1 - inner.y1])
    floor = max((each.get_window_extent().y1 for each in figure.legends), default=0)
    lefts, width = _spread(across + pad, 0, figure.bbox.width)
    bottoms, height = _spread(up + pad, floor, figure.bbox.height)
    if min(width, height) <= 0:
        return False
    for axes, (column, row) in zip(figure.axes, places, strict=True):
        axes.set_position((lefts[column], bottoms[row], width, height))
        axes.set_in_layout(True)
    return True


def _spread(margins: np.ndarray, start: float, end: float) -> tuple[np.ndarray, float]:
    """Give where equal panels begin, and their size, as shares of the figure."""
    size = (end - start - margins.sum()) / len(margins)
    return (start + np.cumsum(margins.sum(axis=1) + size) - size - margins[:, 1]) / end, size / end


def _touches_edge(pixels: np.ndarray) -> bool:
    return bool(pixels[[0, -1]].min() < 255 or pixels[:, [0, -1]].min() < 255)
