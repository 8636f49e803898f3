"""Attributes that have a direction, but whose meaning only their names suggest."""

import re
from collections.abc import Iterable

from cloudreg.io.motion import Motion

# An axis's letter, alone at either end of a name or between marks: vx, x_axis, sensor_y_m, dirZ.
_AXIS = re.compile(r"[xyz]$|^[xyz](?![a-z]{1,2}$)|(?<![a-z])[xyz](?![a-z])")
_OF_A_DIRECTION = re.compile(r"normal|quat|direction|velocity|^f_rest_|^rot_\d|^cov")


def not_turned(names: Iterable[str], motion: Motion) -> list[str]:
    """A note on those of the attributes that pass unchanged, and look as if they should not."""
    families: dict[str, dict[str, None]] = {}
    for name in names:
        own = name.lower()
        if _OF_A_DIRECTION.search(own):
            families.setdefault("", {})[re.sub(r"(?<=^f_rest_)\d+", "*", name)] = None
            continue
        for letter in _AXIS.finditer(own):
            families.setdefault(f"{own[: letter.start()]}*{own[letter.end() :]}", {})[name] = None
    found = {x: None for key, some in families.items() if len(some) >= 3 or not key for x in some}
    if motion.is_identity or not found:
        return []
    return [f"not turned, and so still along the old axes: {', '.join(list(found)[:24])}"]
