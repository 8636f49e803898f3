"""STL, OFF and glTF meshes, through Open3D in a process of its own, where a crash harms nothing."""

import contextlib
import io
import json
import os
import pickle
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from cloudreg.io import open3d_bridge
from cloudreg.io.cloud import Cloud, Detail, Source, bounds, floats_suffice
from cloudreg.io.motion import Motion
from cloudreg.io.systems import SystemChoice
from cloudreg_kernels.core.errors import CloudregError

_PARTS = ("vertices", "vertex_colors", "vertex_normals", "triangles")
_SECONDS_A_MEGABYTE, _LEAST_SECONDS = 2, 120
_STOPPED = (-2, -9, -15)  # by these signals
_GLTF, _MOST_STEP = (".gltf", ".glb"), 1e-4


def describe(source: Source) -> dict[str, str]:
    return {"format": f"{source.path.suffix[1:].upper()} mesh"}


def others(source: Source) -> list[str]:
    return ["faces"]


def chunks(source: Source, detail: Detail = Detail.ALL) -> Iterator[Cloud]:
    points, colors, normals, _ = _read(source.path)
    yield Cloud(points, colors if len(colors) else None, normals if len(normals) else None)


def triangles(source: Source) -> np.ndarray:
    return _read(source.path)[3]


def write_moved(source: Source, out: Path, motion: Motion, crs_choice: SystemChoice) -> list[str]:
    points, colors, normals, triangles = _read(source.path)
    moved = motion.points(points)
    if not floats_suffice(bounds([moved])):
        raise CloudregError(
            "this format's floats cannot hold the moved mesh; write its vertices as .ply, "
            "or convert it to OBJ or PLY first"
        )
    normals = motion.vectors(points, normals) if len(normals) else normals
    if not _in_open3d(source.path, out, [moved, colors, normals, triangles]):
        raise CloudregError("Open3D cannot write the moved mesh")
    return ["only vertices, colours, normals and triangles are carried, to about six digits"]


def _read(path: Path) -> list[np.ndarray]:
    size = path.stat().st_size
    with path.open("rb") as stream:
        head = stream.read(84)
        stream.seek(max(size - 1000, 0))
        as_text = b"endsolid" in stream.read().lower()
    if (
        path.suffix.lower() == ".stl"
        and not as_text
        and size < 84 + 50 * int.from_bytes(head[80:], "little")
    ):
        raise CloudregError("the file is truncated: it cannot hold the triangles that it declares")
    has_points, is_posed = _of_gltf(path) if path.suffix.lower() in _GLTF else (False, False)
    if has_points:
        raise CloudregError("it holds points, and glTF is read for triangles alone; save it as PLY")
    parts = _in_open3d(path, path, None)
    if not len(parts[0]):
        raise CloudregError("it is truncated or damaged: Open3D finds no mesh in it")
    if is_posed and (step := np.spacing(np.float32(np.abs(parts[0]).max()))) > _MOST_STEP:
        raise CloudregError(
            f"its nodes put the vertices so far from the origin that they would be read to within "
            f"{step:.2g} only; save it as OBJ or PLY, or without that shift"
        )
    return parts


def _of_gltf(path: Path) -> tuple[bool, bool]:
    """Whether it has points, and whether nodes move its vertices, which Open3D does in float32."""
    with path.open("rb") as stream:
        head = stream.read(20)
        is_binary = head.startswith(b"glTF")
        text = (
            stream.read(int.from_bytes(head[12:16], "little"))
            if is_binary
            else head + stream.read()
        )
    try:
        scene = json.loads(text)
        modes = [own.get("mode") for mesh in scene.get("meshes", ()) for own in mesh["primitives"]]
        return 0 in modes, any(
            {"translation", "matrix"} & own.keys() for own in scene.get("nodes", ())
        )
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        raise CloudregError("it is truncated or damaged: its scene cannot be read") from error


def _in_open3d(source: Path, path: Path, parts: list[np.ndarray] | None) -> Any:
    limit = _LEAST_SECONDS + _SECONDS_A_MEGABYTE * source.stat().st_size / 1e6
    try:
        run = subprocess.run(
            [sys.executable, "-P", "-m", __name__],
            input=pickle.dumps((path, parts)),
            capture_output=True,
            timeout=limit,
            check=True,
        )
    except subprocess.SubprocessError as error:
        if getattr(error, "returncode", 0) in _STOPPED:
            raise CloudregError("Open3D was stopped on it, perhaps for lack of memory") from None
        raise CloudregError("it is damaged: Open3D fails on it") from None
    answer = pickle.loads(run.stdout)
    if isinstance(answer, CloudregError):
        raise answer
    return answer


def _serve(path: Path, parts: list[np.ndarray] | None) -> Any:
    open3d = open3d_bridge.load()
    if parts is None:
        with contextlib.redirect_stdout(log := io.StringIO()):
            mesh = open3d.io.read_triangle_mesh(str(path))
        failed = "failed" in log.getvalue().lower()  # Open3D only warns, and returns a part
        return [np.array(getattr(mesh, name))[: 0 if failed else None] for name in _PARTS]
    mesh = open3d.geometry.TriangleMesh()
    for name, values in zip(_PARTS, parts):
        kind = (
            open3d.utility.Vector3iVector if name == "triangles" else open3d.utility.Vector3dVector
        )
        setattr(mesh, name, kind(np.ascontiguousarray(values)))
    return open3d.io.write_triangle_mesh(str(path), mesh.compute_triangle_normals())


if __name__ == "__main__":
    with os.fdopen(os.dup(1), "wb") as answers:
        os.dup2(2, 1)  # whatever Open3D prints must not mix with the answer
        try:
            pickle.dump(_serve(*pickle.load(sys.stdin.buffer)), answers)
        except CloudregError as error:
            pickle.dump(error, answers)
