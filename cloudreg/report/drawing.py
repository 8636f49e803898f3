"""Figures that need no display and leave Matplotlib's global state alone."""

import io
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.text import Text

from cloudreg.io.names import printable

PLANE_95 = 2.4477  # standard deviations that hold 95% in two dimensions


def grid(count: int, columns: int, size: tuple[float, float] = (4.2, 3.2)) -> tuple[Figure, Any]:
    """A figure, and `count` axes of about `size` inches each."""
    rows = -(-count // columns)
    figure = Figure(figsize=(size[0] * columns, size[1] * rows + 0.6), layout="constrained")
    axes = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    for own in axes:
        own.spines[["top", "right"]].set_visible(False)
    return figure, axes


def ellipse(covariance: np.ndarray) -> np.ndarray:
    """The outline (2, m) of one standard deviation, for a 2x2 covariance."""
    values, vectors = np.linalg.eigh(np.nan_to_num(covariance))
    angles = np.linspace(0, 2 * np.pi, 65)
    return vectors * np.sqrt(np.maximum(values, 0)) @ np.array([np.cos(angles), np.sin(angles)])


def label(place: Text, name: str) -> None:
    """Draw a user's name as plain text: with no mathematics, and no letter that the
    font may lack.
    """
    known = "".join(c if " " <= c < "\u0250" else "?" for c in printable(name))
    place.set(text=known[:30], parse_math=False)


def png(figure: Figure, dpi: int = 110) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=dpi, metadata={"Software": None})
    return buffer.getvalue()
