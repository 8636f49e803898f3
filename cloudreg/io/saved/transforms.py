"""A saved transform, as the map that it stands for."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from cloudreg.io.saved.results import TRANSFORM, read_saved
from cloudreg_kernels.conformal.transform import Conformal
from cloudreg_kernels.core.errors import CloudregError
from cloudreg_kernels.core.transforms import Similarity

_SIMILARITY = {"scale": (), "rotation": (3, 3), "translation": (3,)}
_CONFORMAL = {"centre": (3,), "c": (3,)} | _SIMILARITY


def read_transform(path: str | os.PathLike[str]) -> Similarity | Conformal:
    """The map in a `transform.json`, to the last digit."""
    path = Path(path)
    saved = read_saved(path, TRANSFORM, "transform.json")
    if saved.get("model") == "conformal":
        return Conformal(**_parts(path, saved.get("conformal"), _CONFORMAL))
    return Similarity(**_parts(path, saved, _SIMILARITY))


def transform_fields(transform: Similarity | Conformal) -> dict[str, Any]:
    """A conformal map's parts stand apart, so that no program takes them for a similarity."""
    if isinstance(transform, Conformal):
        return {"conformal": dict(vars(transform))}
    return vars(transform) | {"matrix": transform.matrix}


def _parts(path: Path, saved: Any, shapes: dict[str, tuple[int, ...]]) -> dict[str, Any]:
    parts: dict[str, Any] = {}
    for name, shape in shapes.items():
        try:
            parts[name] = np.array(saved[name], float).reshape(shape)[()]
        except (KeyError, TypeError, ValueError, OverflowError):
            parts[name] = np.nan
        if not np.isfinite(parts[name]).all():
            raise CloudregError(f"{path}: {name} must be {np.prod(shape):.0f} finite numbers")
    rotation = parts["rotation"]
    if not (
        np.allclose(rotation @ rotation.T, np.eye(3), atol=1e-6)
        and np.linalg.det(rotation) > 0 < parts["scale"]
    ):
        raise CloudregError(f"{path}: rotation must be a rotation matrix, and scale positive")
    return parts
