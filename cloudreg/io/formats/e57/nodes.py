"""libE57's tree and tables. pye57's own layer rounds to float32 and misreads some poses."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from pye57 import libe57
from scipy.spatial.transform import Rotation

from cloudreg_kernels.core.errors import CloudregError

RUN = 250_000
_KINDS = {
    getattr(libe57.NodeType, f"E57_{name}"): getattr(libe57, name.title().replace("_", "") + "Node")
    for name in [
        "BLOB",
        "COMPRESSED_VECTOR",
        "FLOAT",
        "INTEGER",
        "SCALED_INTEGER",
        "STRING",
        "STRUCTURE",
        "VECTOR",
    ]
}
CONTAINERS = (libe57.StructureNode, libe57.VectorNode)


@contextmanager
def opened(path: Path, mode: str = "r") -> Iterator[Any]:
    image = None
    try:
        image = libe57.ImageFile(os.fsencode(path), mode)
        yield image
        image.close()
    except (libe57.E57Exception, UnicodeError, TypeError, AttributeError) as error:
        cause = str(error).strip().partition("\n")[0]
        if "Write" in cause:
            raise OSError(cause) from error
        raise CloudregError(f"the file is truncated or damaged ({cause})") from error
    finally:
        if image is not None and image.isOpen():
            image.cancel()


def child(node: Any, key: str | int) -> Any:
    """The node's child of that name, or None."""
    if node is None or (isinstance(key, str) and not node.isDefined(key)):
        return None
    return typed(node.get(key))


def typed(node: Any) -> Any:
    return _KINDS[node.type()](node)


def children(node: Any) -> list[Any]:
    return [] if node is None else [child(node, index) for index in range(node.childCount())]


def value(node: Any, key: str, default: Any) -> Any:
    found = child(node, key)
    if found is None:
        return default
    return found.scaledValue() if isinstance(found, libe57.ScaledIntegerNode) else found.value()


def leaves(node: Any, prefix: str = "") -> dict[str, Any]:
    """A prototype's fields, by path."""
    found: dict[str, Any] = {}
    for own in children(node):
        name = prefix + own.elementName()
        found |= leaves(own, name + "/") if isinstance(own, CONTAINERS) else {name: own}
    return found


def fields_of(table: Any) -> dict[str, Any]:
    return leaves(typed(table.prototype()))


def scaled(field: Any, raw: np.ndarray) -> np.ndarray:
    if isinstance(field, libe57.ScaledIntegerNode):
        return raw * field.scale() + field.offset()
    return raw.astype(float)


def runs(image: Any, table: Any, names: list[str]) -> Iterator[dict[str, np.ndarray]]:
    """Read a table's raw values a run at a time. The arrays are used again for the next run."""
    if not table.childCount():
        return
    fields = fields_of(table)
    arrays, buffers = _buffers(
        image, {name: fields[name] for name in names}, min(RUN, table.childCount())
    )
    reader, done = table.reader(buffers), 0
    try:
        while count := reader.read():
            done += count
            yield {name: array[:count] for name, array in arrays.items()}
    finally:
        reader.close()
    if done != table.childCount():
        raise CloudregError(
            f"the file is truncated: a scan declares {table.childCount()} points, but there "
            f"are {done}"
        )


@contextmanager
def filling(image: Any, table: Any) -> Iterator[Any]:
    """A function that appends a run of raw values to the table."""
    arrays, buffers = _buffers(image, fields_of(table), RUN)
    writer = table.writer(buffers)

    def append(run: Mapping[str, np.ndarray]) -> None:
        for start in range(0, len(next(iter(run.values()))), RUN):
            for name, array in arrays.items():
                part = run[name][start : start + RUN]
                array[: len(part)] = part
            writer.write(len(part))

    try:
        yield append
    finally:
        writer.close()


def pose_of(node: Any) -> np.ndarray:
    """A scan's pose as a 4x4 matrix. Any part of it may be absent from the file."""
    turn = [value(node, f"pose/rotation/{name}", 0.0) for name in "xyzw"]
    shift = [value(node, f"pose/translation/{name}", 0.0) for name in "xyz"]
    if not np.isfinite(turn + shift).all():
        raise CloudregError(f"the pose of {node.pathName()} is not finite")
    pose = np.eye(4)
    pose[:3] = np.c_[
        Rotation.from_quat(turn).as_matrix() if np.abs(turn).max() > 1e-9 else np.eye(3), shift
    ]
    return pose


def pose_node(image: Any, pose: np.ndarray) -> Any:
    turn = Rotation.from_matrix(pose[:3, :3]).as_quat(canonical=True, scalar_first=True)
    return structure(
        image, {"rotation": dict(zip("wxyz", turn)), "translation": dict(zip("xyz", pose[:3, 3]))}
    )


def structure(image: Any, parts: Mapping[str, Any], node: Any = None) -> Any:
    """An E57 structure from a mapping of text, whole numbers, floats, nodes and more mappings."""
    node = libe57.StructureNode(image) if node is None else node
    for name, part in parts.items():
        kinds: Any = (
            (Mapping, structure),
            (str, libe57.StringNode),
            (int, libe57.IntegerNode),
            (float, libe57.FloatNode),
        )
        node.set(
            name, next((make(image, part) for kind, make in kinds if isinstance(part, kind)), part)
        )
    return node


def _buffers(image: Any, fields: Mapping[str, Any], size: int) -> tuple[dict[str, np.ndarray], Any]:
    arrays, buffers = {}, libe57.VectorSourceDestBuffer()
    for name, field in fields.items():
        if isinstance(field, libe57.StringNode):
            raise CloudregError(f"the points' field {name} is text, which cannot be carried")
        arrays[name] = np.zeros(size, "d" if isinstance(field, libe57.FloatNode) else "q")
        buffers.append(libe57.SourceDestBuffer(image, name, arrays[name], size, True, False))
    return arrays, buffers
