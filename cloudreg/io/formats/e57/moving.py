"""A moved E57 file: the whole tree is copied, and a rigid motion changes only the poses."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from pye57 import libe57

from cloudreg.io.directions import not_turned
from cloudreg.io.formats.e57 import nodes, points
from cloudreg.io.formats.e57.new import begin, guid
from cloudreg.io.formats.e57.nodes import child, children
from cloudreg.io.motion import LocalMotion, Motion
from cloudreg.io.returns import NoReturns

_REWROTE = "a pose holds no scale, so the points are rewritten as doubles, without their old bounds"
_BLOB_RUN = 1 << 24
_REWRITTEN = (points.CARTESIAN, points.SPHERICAL, points.NORMALS)


def copy_moved(path: Path, out: Path, motion: Motion, system: str | None) -> list[str]:
    """Copy an E57 file with its scans moved. A `system` other than None replaces the file's own."""
    with nodes.opened(path) as old, nodes.opened(out, "w") as new:
        for index in range(old.extensionsCount()):
            new.extensionsAdd(old.extensionsPrefix(index), old.extensionsUri(index))
        copier, root, owners = _Copier(old, new), old.root(), {}
        parts: dict[str, Any] = {
            name: libe57.VectorNode(new, True) for name in ("data3D", "images2D")
        }
        for number, scan in enumerate(children(child(root, "data3D"))):
            owners[nodes.value(scan, "guid", None)] = own = motion.of_scan(number)
            if own:
                parts["data3D"].append(copier.scan(scan, own, points.no_returns(path, number), {}))
        for image in children(child(root, "images2D")):
            if own := owners.get(nodes.value(image, "associatedData3DGuid", ""), motion):
                parts["images2D"].append(copier.image(image, own, {}))
        copier.structure(
            root, parts | ({} if system is None else {"coordinateMetadata": system}), new.root()
        )
        for fill in copier.pending:
            fill()
    return copier.notes(motion)


def gather(out: Path, scans: Iterable[tuple[str, Path, int, Motion]], system: str) -> list[str]:
    """Copy scans of several files into one, with their images.

    Args:
        scans: For each, its new name, its file, its number there, and its motion.
    """
    notes, guids = list[str](), set[str]()
    with nodes.opened(out, "w") as new:
        data, images = begin(new, system)
        for name, path, number, motion in scans:
            with nodes.opened(path) as old:
                known = {new.extensionsPrefix(k) for k in range(new.extensionsCount())}
                for k in (
                    k for k in range(old.extensionsCount()) if old.extensionsPrefix(k) not in known
                ):
                    new.extensionsAdd(old.extensionsPrefix(k), old.extensionsUri(k))
                copier, every = _Copier(old, new), children(child(old.root(), "data3D"))
                given = nodes.value(every[number], "guid", "")
                guids.add(own := guid() if given in guids or not given else given)
                changed = {"name": name, "guid": own}
                if (setup := nodes.value(every[number], "name", name)) != name:
                    changed["description"] = (
                        f"{setup} {nodes.value(every[number], 'description', '')}".strip()
                    )
                data.append(
                    copier.scan(every[number], motion, points.no_returns(path, number), changed)
                )
                for image in children(child(old.root(), "images2D")):
                    if (
                        nodes.value(image, "associatedData3DGuid", None if every[1:] else given)
                        == given
                    ):
                        images.append(copier.image(image, motion, {"associatedData3DGuid": own}))
                for fill in copier.pending:
                    fill()
                notes += copier.notes(motion)
    return notes


@dataclass
class _Copier:
    old: Any
    new: Any
    # Data can only fill nodes that are attached already.
    pending: list[Callable[[], None]] = field(default_factory=list)
    rewrote: bool = False
    unturned: list[str] = field(default_factory=list)  # fields of the points that were rewritten

    def notes(self, motion: Motion) -> list[str]:
        return [_REWROTE] * self.rewrote + not_turned(self.unturned, motion)

    def image(self, image: Any, motion: Motion, changed: dict[str, Any]) -> Any:
        pose = nodes.pose_node(self.new, motion.posed(nodes.pose_of(image))[0])
        return self.structure(image, changed | {"pose": pose})

    def scan(
        self, scan: Any, motion: Motion, no_returns: NoReturns, changed: dict[str, Any]
    ) -> Any:
        pose, within = motion.posed(nodes.pose_of(scan))
        changed = changed | {"pose": nodes.pose_node(self.new, pose)}
        if within:
            self.rewrote = True
            turned = {name for names in _REWRITTEN for name in names}
            self.unturned += [x for x in nodes.fields_of(child(scan, "points")) if x not in turned]
            changed |= {
                "points": self._table(child(scan, "points"), within, no_returns),
                "cartesianBounds": None,
                "sphericalBounds": None,
            }
        return self.structure(scan, changed)

    def structure(self, node: Any, changed: dict[str, Any], into: Any = None) -> Any:
        """A copy of the node with the `changed` children replaced or added.

        None removes a child.
        """
        parts = {own.elementName(): own for own in children(node)}
        parts = {
            name: None if name in changed else self._copy(own) for name, own in parts.items()
        } | changed
        return nodes.structure(
            self.new, {name: part for name, part in parts.items() if part is not None}, into
        )

    def _copy(self, node: Any) -> Any:
        match node:
            case libe57.StructureNode():
                return self.structure(node, {})
            case libe57.VectorNode():
                vector = libe57.VectorNode(self.new, True)
                for own in children(node):
                    vector.append(self._copy(own))
                return vector
            case libe57.CompressedVectorNode():
                return self._table(node, None, NoReturns(None))
            case libe57.BlobNode():
                blob = libe57.BlobNode(self.new, node.byteCount())
                self.pending.append(partial(_fill_blob, node, blob))
                return blob
            case libe57.StringNode():
                return libe57.StringNode(self.new, node.value())
            case libe57.FloatNode():
                return libe57.FloatNode(
                    self.new,
                    _within(node.value(), node),
                    node.precision(),
                    node.minimum(),
                    node.maximum(),
                )
            case libe57.IntegerNode():
                return libe57.IntegerNode(
                    self.new, _within(node.value(), node), node.minimum(), node.maximum()
                )
        limits = _within(node.rawValue(), node), node.minimum(), node.maximum()
        return libe57.ScaledIntegerNode(self.new, *limits, node.scale(), node.offset())

    def _table(self, table: Any, within: LocalMotion | None, no_returns: NoReturns) -> Any:
        fields = nodes.fields_of(table)
        doubles = [
            name for names in _REWRITTEN if within and points.has(fields, names) for name in names
        ]
        prototype = self.structure(nodes.typed(table.prototype()), dict.fromkeys(doubles, 0.0))
        copy = libe57.CompressedVectorNode(self.new, prototype, libe57.VectorNode(self.new, True))

        def fill() -> None:
            with nodes.filling(self.new, copy) as append:
                for raw in nodes.runs(self.old, table, list(fields)):
                    append(raw | _rewritten(fields, raw, within, no_returns) if within else raw)

        self.pending.append(fill)
        return copy


def _rewritten(
    fields: points.Fields, raw: points.Raw, within: LocalMotion, no_returns: NoReturns
) -> dict[str, np.ndarray]:
    """The raw fields of points after a motion. Invalid points keep their values."""
    old, changed = no_returns.marked(points.places(fields, raw)), dict[str, np.ndarray]()
    new = within.points(old)
    for names in (names for names in _REWRITTEN if points.has(fields, names)):
        given = points.columns(fields, raw, names)
        values = (
            within.vectors(old, given)
            if names is points.NORMALS
            else new
            if names is points.CARTESIAN
            else points.spherical(new)
        )
        changed |= dict(zip(names, np.where(np.isfinite(values), values, given).T))
    return changed


def _within(value: Any, node: Any) -> Any:
    """A prototype's value means nothing, and is often a 0 that its own limits exclude."""
    return min(max(value, node.minimum()), node.maximum())


def _fill_blob(old: Any, new: Any) -> None:
    for start in range(0, old.byteCount(), _BLOB_RUN):
        buffer = np.empty(min(_BLOB_RUN, old.byteCount() - start), np.uint8)
        old.read(buffer, start, len(buffer))
        new.write(buffer, start, len(buffer))
