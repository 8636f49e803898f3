"""A colour for each station, the same in the report and in the viewer."""

import colorsys
import math

# Okabe and Ito's colours, which stay distinct for colour-blind readers, less their yellow.
_FIRST = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#333333")
_GOLDEN = 0.381966  # of a turn of hue; no two steps come back to the same place


def rgb(index: int) -> tuple[float, ...]:
    if index < len(_FIRST):
        return tuple(value / 255 for value in bytes.fromhex(_FIRST[index][1:]))
    return colorsys.hls_to_rgb(index * _GOLDEN % 1, 0.3 + 0.12 * (index % 3), 0.7)


def of_pair(first: int, second: int) -> list[str]:
    """Two stations' own colours, or blue and orange if theirs could be confused."""
    is_clear = math.dist(rgb(first), rgb(second)) > 0.6
    return [css(first), css(second)] if is_clear else [*_FIRST[:2]]


def css(index: int) -> str:
    return "#" + bytes(round(255 * value) for value in rgb(index)).hex()
