"""The moved stations and the merged cloud."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cloudreg.io import converting, formats
from cloudreg.io.cloud import Source
from cloudreg.io.files import checksum, staged
from cloudreg.io.motion import Motion
from cloudreg.io.names import station_names
from cloudreg.io.systems import SystemChoice
from cloudreg.registration.work import Work
from cloudreg_kernels.core.errors import CloudregError


@dataclass(frozen=True, eq=False)
class CloudFiles:
    """Which clouds are written, and under what names."""

    inputs: Sequence[Path]
    scans: Sequence[Source]
    folder: Path
    poses_only: bool
    merge: Path | None

    @cached_property
    def copies(self) -> dict[Path, Path]:
        """Each moved file has its own file name, or its station's name where that is taken."""
        taken, copies = set(), {}
        for name, path in zip(station_names(self.inputs), self.inputs):
            own = formats.without_index(path.name)
            copies[path] = self.folder / (name + path.suffix if own.casefold() in taken else own)
            if formats.without_index(copies[path].name) != copies[path].name:
                copies[path] = self.folder / f"{name.replace('.', '-')}{path.suffix}"
            taken.add(own.casefold())
        return copies

    def check_merge(self) -> None:
        if path := self.merge:
            converting.check_format(path, numbered=True)
            taken = {str(copy.resolve()).casefold() for copy in self.copies.values()}
            if str(path.resolve()).casefold() in taken:
                raise CloudregError(
                    f"{path}: is a moved station's name; choose another for --merge"
                )

    def paths(self, placed: Mapping[int, np.ndarray]) -> list[Path]:
        """Those that are written if these stations are placed."""
        merged = [self.merge] if self.merge and placed else []
        return [*(self.copies[path] for path in self.motions(placed)), *merged]

    def motions(self, placed: Mapping[int, np.ndarray]) -> dict[Path, Motion]:
        by_file: dict[Path, dict[int | None, np.ndarray]] = {}
        for node, matrix in () if self.poses_only else placed.items():
            by_file.setdefault(self.scans[node].path, {})[self.scans[node].scan] = matrix
        motions = {
            path: Motion(own[None]) if None in own else Motion.by_scan(own)  # type: ignore[arg-type]
            for path, own in by_file.items()
        }
        return {path: replace(own, in_one_unit=True) for path, own in motions.items()}


class Written(NamedTuple):
    paths: list[Path]
    notes: list[str]
    failures: list[str]


@dataclass(frozen=True, eq=False)
class Writing:
    """The clouds of one result. A moved file that an earlier run wrote just so is left as it is."""

    files: CloudFiles
    placed: Mapping[int, np.ndarray]
    system: SystemChoice
    home: Path | None  # a file that keeps its own coordinate system if it does not move
    checksums: Mapping[Path, str]
    work: Work

    @cached_property
    def still_good(self) -> dict[Path, list[str]]:
        """The outputs that need not be written, each with the notes that it had."""

        def notes(path: Path) -> list[str] | None:
            copy, store = self.files.copies[path], self.work.store
            for written, said in store.recalled(self._recipe(path)) if store else ():
                with suppress(CloudregError):
                    return said if copy.is_file() and checksum(copy) == written else None
            return None

        found = self.work.each("checking the moved files", notes, list(self._motions))
        copies = (self.files.copies[path] for path in self._motions)
        return {copy: said for copy, said in zip(copies, found) if said is not None}

    def write(self, inputs: Sequence[Path]) -> Written:
        """Write each cloud that is not `still_good`. One that fails leaves the others alone."""
        written = Written([], [], [])

        def moved(path: Path) -> list[str] | CloudregError:
            copy = self.files.copies[path]
            return (
                self.still_good[copy]
                if copy in self.still_good
                else attempt(copy, partial(self._move, path))
            )

        def attempt(out: Path, job: Callable[[Path], list[str]]) -> list[str] | CloudregError:
            try:
                with staged([out], inputs) as (draft,):
                    return job(draft)
            except CloudregError as error:
                return error

        results = self.work.each("writing", moved, list(self._motions))
        results += (
            [attempt(self.files.merge, self._merge)] if self.files.merge and self.placed else []
        )
        for path, result in zip(self.files.paths(self.placed), results):
            if isinstance(result, CloudregError):
                old = "; the file of that name is not this result" * path.exists()
                written.failures.append(
                    f"{path} is NOT written, though the poses are: {result}{old}"
                )
            else:
                written.paths.append(path)
                written.notes.extend(
                    f"{path}: {note}" for note in result + formats.note_on_name(path)
                )
        return written

    def _merge(self, draft: Path) -> list[str]:
        parts = [
            converting.Part(k, self.files.scans[k], Motion(x, in_one_unit=True))
            for k, x in self.placed.items()
        ]
        return converting.write(draft, parts, self.system, True, self.work.progress)

    @cached_property
    def _motions(self) -> dict[Path, Motion]:
        return self.files.motions(self.placed)

    def _move(self, path: Path, draft: Path) -> list[str]:
        scans, motion = (
            [scan for scan in self.files.scans if scan.path == path],
            self._motions[path],
        )
        system = None if path == self.home and motion.is_identity else self.system
        said = formats.write_moved(Source(path, None, scans[0].columns), draft, motion, system)
        if left := [str(scan.scan) for scan in scans if not motion.of_scan(scan.scan or 0)]:
            said.append(f"the scans that are not placed are left out: {', '.join(left)}")
        if self.work.store:
            kept = checksum(draft), said
            self.work.store.keep_later(self._recipe(path), lambda: kept)
        return said

    def _recipe(self, path: Path) -> list[Any]:
        """All that a moved file depends on."""
        scans = [(k, x) for k, x in enumerate(self.files.scans) if x.path == path]
        poses = [(scan.scan, scan.columns, self.placed.get(node)) for node, scan in scans]
        choice, home = self.system, self.home and self.checksums[self.home]
        system = choice.system and (choice.system.name, choice.system.wkt, choice.system.unit)
        name = self.files.copies[path].name
        return ["moved", self.checksums[path], name, poses, system, choice.keep, choice.whose, home]
