"""The keys of `poses.json` that say which errors of the scanner are taken out of its points."""

from pathlib import Path
from typing import Any

import numpy as np

from cloudreg.io.scanner import NAMES, ROWS
from cloudreg.outcomes import ScannerErrors
from cloudreg_kernels.core.errors import CloudregError


def record(errors: ScannerErrors | None) -> dict[str, Any]:
    if errors is None:
        return {}
    values = {name: list(getattr(errors, name)) for name in NAMES}
    return {"scanner": values, "scanner_faces": errors.faces}


def errors_in(path: Path, saved: dict[str, Any]) -> ScannerErrors | None:
    if saved.get("scanner") is None:
        return None
    try:
        both = np.array([saved["scanner"][name] for name in NAMES], float).reshape(4, 2)
        if np.isfinite(both[:, 0]).all() and (faces := saved["scanner_faces"]) in ROWS:
            return ScannerErrors(**dict(zip(NAMES, map(tuple, both.tolist()))), faces=int(faces))
    except (KeyError, TypeError, ValueError, OverflowError):
        pass
    raise CloudregError(
        f"{path}: `scanner` needs [value, sigma] for each of {', '.join(NAMES)}, and "
        "`scanner_faces` must be 1 or 2"
    )
