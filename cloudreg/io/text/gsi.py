"""Leica's GSI-8 and GSI-16: a line of tagged integer words for each point."""

import re

from cloudreg.io.text.delimited import DelimitedText
from cloudreg_kernels.core.errors import CloudregError

_WORD = re.compile(r"(\d\d)[\d.]{3}([\d.])([+-])(\S{16}|\S{8})")
_DECIMALS = {"0": 3, "1": 3, "6": 4, "7": 4, "8": 5, ".": 3}  # by the unit's digit
_FEET = ("1", "7")


def holds_gsi(table: DelimitedText) -> bool:
    first = next((line for line in table.lines if line.strip()), "")
    words = first.lstrip("*").split()
    return len(words) > 1 and all(map(_WORD.fullmatch, words[:2]))


def as_table(table: DelimitedText) -> DelimitedText:
    """GSI as delimited text, line for line.

    Words 81 to 83 are a target's coordinates, and 84 to 86 a station's.
    """
    lines, units = [], set()
    for number, line in enumerate(table.lines, 1):
        found = [_WORD.fullmatch(word) for word in line.lstrip("*").split()]
        if not all(found):
            raise CloudregError(f"line {number} is not GSI: a word is cut short or damaged")
        words = {int(word[1]): word for word in found if word}
        first = 81 if {81, 82, 83} & set(words) else 84
        cells = []
        for word in map(words.get, range(first, first + 3)):
            if word is None or set(word[4].lstrip("0")) == {"-"}:
                cells.append("")
            elif word[2] in _DECIMALS and word[4].isascii() and word[4].isdigit():
                cells.append(f"{word[3]}{word[4]}e-{_DECIMALS[word[2]]}")
                units.add("ft" if word[2] in _FEET else "m")
            else:
                raise CloudregError(f"line {number}: word {word[1]} is not a length")
        name = (words[11][4].lstrip("0") or "0") if 11 in words else ""
        lines.append("\t".join([name, *cells]) if any(cells) else "")
    if len(units) != 1:
        raise CloudregError("it mixes feet and metres" if units else "this GSI has no coordinates")
    return DelimitedText(
        lines, "\t", table.legacy, header=["id", f"east[{units.pop()}]", "north", "z"]
    )
