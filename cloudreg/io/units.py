"""Units of length, and lengths as people type and read them."""

import math
import re
from dataclasses import dataclass
from numbers import Real
from typing import Any

from cloudreg_kernels.core.errors import CloudregError

UNITS = {"m": 1.0, "mm": 0.001, "ft": 0.3048, "usft": 1200 / 3937}  # in metres
TYPED = UNITS | {"cm": 0.01, "km": 1000.0, "in": 0.0254}


@dataclass(frozen=True)
class Unit:
    name: str = "m"
    metres: float = 1.0
    is_stated: bool = False  # otherwise metres are assumed

    @classmethod
    def of_length(cls, metres: float) -> "Unit":
        known = (name for name, own in TYPED.items() if math.isclose(own, metres, rel_tol=1e-8))
        return cls(next(known, f"units of {metres:g} m"), metres, True)

    def in_millimetres(self, length: Any) -> Any:
        return length * self.metres * 1000

    def text(self, length: float) -> str:
        """The length with its unit, which under a metre is millimetres. NaN is a dash."""
        if not math.isfinite(length):
            return "-"
        small = abs(length) * self.metres < 1
        value, name = (self.in_millimetres(length), "mm") if small else (length, self.name)
        return f"{figure(value)} {name}"


def unit_named(name: Any) -> Unit:
    """The unit that `--unit` gives, or the assumed one for None."""
    if name is None:
        return Unit()
    if (own := str(name).strip().lower()) not in UNITS:
        raise CloudregError(f"--unit must be one of {', '.join(UNITS)}; got {name!r:.80}")
    return Unit(own, UNITS[own], True)


def unit_in_header(name: str) -> Unit | None:
    return Unit(name, TYPED[name], True) if name else None


def typed_length(option: str, given: Any, unit: Unit) -> float:
    """A length such as "3mm", in the `unit`. A bare number is in that unit already."""
    value = float(given) if isinstance(given, Real) and not isinstance(given, bool) else math.nan
    pattern = rf"\s*((?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[-+]?[0-9]+)?)\s*({'|'.join(TYPED)})?\s*"
    if isinstance(given, str) and (parts := re.fullmatch(pattern, given[:99].lower())):
        value = float(parts[1]) * (TYPED[parts[2]] / unit.metres if parts[2] else 1)
    if not 0 < value < math.inf:
        raise CloudregError(
            f"{option} must be a positive length, such as 0.003 or 3mm; got {given!r:.80}"
        )
    return value


def figure(value: float) -> str:
    """The value with two significant digits and no exponent, or a dash for NaN."""
    if not math.isfinite(value):
        return "-"
    digits = 1 - math.floor(math.log10(float(f"{value:.2g}"))) if value > 0 else 0
    return f"{value:.{min(max(digits, 0), 12)}f}"
