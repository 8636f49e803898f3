"""Figures that need no display and leave Matplotlib's global state alone."""

import io
from typing import Any

from matplotlib.figure import Figure


def grid(count: int, columns: int, size: tuple[float, float] = (4.2, 3.2)) -> tuple[Figure, Any]:
    """A figure, and `count` axes of about `size` inches each."""
    rows = -(-count // columns)
    figure = Figure(figsize=(size[0] * columns, size[1] * rows + 0.6), layout="constrained")
    axes = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    for own in axes:
        own.spines[["top", "right"]].set_visible(False)
    return figure, axes


def png(figure: Figure, dpi: int = 110) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=dpi, metadata={"Software": None})
    return buffer.getvalue()
