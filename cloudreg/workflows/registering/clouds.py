"""The moved stations and the merged cloud."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cloudreg.io import converting, formats
from cloudreg.io.cloud import Source
from cloudreg.io.files import writing
from cloudreg.io.motion import Motion
from cloudreg.io.names import station_names
from cloudreg.io.outputs.folder import ResultFolder
from cloudreg.io.systems import SystemChoice
from cloudreg.registration.station.reading import sources
from cloudreg.registration.work import Work
from cloudreg_kernels.core.errors import CloudregError


def copy_names(file: Path, station: str) -> tuple[str, str]:
    """A moved file's own name, and the one that it gets where that is taken."""
    spare = station + file.suffix
    if formats.without_index(spare) != spare:
        spare = station.replace(".", "-") + file.suffix
    return formats.without_index(file.name), spare


@dataclass(frozen=True, eq=False)
class CloudFiles:
    """Which clouds are written, and under what names."""

    inputs: Sequence[Path]
    scans: Sequence[Source]
    folder: Path
    poses_only: bool
    merge: Path | None
    names: Sequence[str]  # of the stations, and then of those whose scans are gone
    moved_before: Sequence[Source | None] = ()  # of each held station whose scan is gone

    @cached_property
    def copies(self) -> dict[Path, Path]:
        taken, copies = {own.path.name.casefold() for own in self.moved_before if own}, {}
        for name, path in zip(station_names(self.inputs), self.inputs):
            own, spare = copy_names(path, name)
            copies[path] = self.folder / (spare if own.casefold() in taken else own)
            taken.add(own.casefold())
        return copies

    @property
    def wanted(self) -> list[Path]:
        """Those that are written if every station is placed."""
        return [*(() if self.poses_only else self.copies.values()), *filter(None, [self.merge])]

    def check_merge(self) -> None:
        if path := self.merge:
            converting.check_format(path, numbered=True)
            moved = [*self.copies.values(), *(own.path for own in self.moved_before if own)]
            if str(path.resolve()).casefold() in {str(x.resolve()).casefold() for x in moved}:
                raise CloudregError(
                    f"{path}: is a moved station's name; choose another for --merge"
                )

    def motions(self, placed: Mapping[int, Motion]) -> dict[Path, Motion]:
        by_file: dict[Path, dict[int | None, Motion]] = {}
        for node, motion in placed.items():
            by_file.setdefault(self.scans[node].path, {})[self.scans[node].scan] = motion
        return {
            path: own[None] if None in own else Motion.by_scan(own)  # type: ignore[arg-type]
            for path, own in by_file.items()
        }


class Written(NamedTuple):
    paths: list[Path]  # those that were asked for
    kept: list[Path]  # others of an earlier run, which are still right
    notes: list[str]
    failures: dict[Path, CloudregError]


class _Job(NamedTuple):
    out: Path
    recipe: list[Any]  # all that the file depends on
    write: Callable[[Path], list[str]]


@dataclass(frozen=True, eq=False)
class Writing:
    """The clouds of one result. One that an earlier run wrote just so is left as it is."""

    files: CloudFiles
    placed: Mapping[int, Motion]
    system: SystemChoice
    home: Path | None  # a file that keeps its own coordinate system if it does not move
    checksums: Mapping[Path, str]
    work: Work
    folder: ResultFolder

    def write(self, merged_before: Path | None) -> Written:
        """Write the drafts. One that fails leaves the others alone."""
        merged, wanted = self.files.merge or merged_before, set(self.files.wanted)
        jobs = [self._copy(*item) for item in self.files.motions(self.placed).items()]
        jobs += [self._merged(merged)] if merged and self.placed else []
        found = self.work.each("checking the moved files", self._notes_if_good, jobs)
        good = {job.out: notes for job, notes in zip(jobs, found) if notes is not None}
        new = [job for job in jobs if job.out in wanted and job.out not in good]
        drafts = {job.out: self.folder.draft(job.out) for job in new}

        def attempt(job: _Job) -> list[str] | CloudregError:
            try:
                with writing(job.out):
                    notes = job.write(drafts[job.out])
                kept = self.folder.checksum(job.out), notes
            except CloudregError as error:
                with suppress(OSError):  # on a full disk, the report needs the room
                    drafts[job.out].unlink()
                return error
            if self.work.store:
                self.work.store.keep_later(job.recipe, lambda: kept)
            return notes

        moves = [job for job in new if job.out != merged]
        results = [*self.work.each("writing", attempt, moves), *map(attempt, new[len(moves) :])]
        every = good | dict(zip(drafts, results))
        written = Written([], [out for out in good if out not in wanted], [], {})
        for out in (job.out for job in jobs if job.out in wanted):
            if isinstance(result := every[out], CloudregError):
                written.failures[out] = result
            else:
                written.paths.append(out)
                written.notes.extend(f"{out}: {x}" for x in result + formats.note_on_name(out))
        return written

    def _notes_if_good(self, job: _Job) -> list[str] | None:
        for checksum, notes in self.work.store.recalled(job.recipe) if self.work.store else ():
            with suppress(CloudregError, OSError):
                is_good = self.folder.gate.matches(job.out, [checksum])
                return notes if is_good and not self.folder.gate.is_input(job.out) else None
        return None

    def _merged(self, out: Path) -> _Job:
        scans = [(k, self.files.scans[k], motion) for k, motion in self.placed.items()]
        earlier = enumerate(self.files.moved_before, len(self.files.scans))
        scans += [(k, own, self._as_moved(own)) for k, own in earlier if own]
        names = self.files.names
        parts = [converting.Part(k, own, x, names[k]) for k, own, x in scans]
        sources = [
            (k, self.folder.gate.checksum(own.path), own.scan, own.columns, _known_by(x))
            for k, own, x in scans
        ]
        return _Job(
            out,
            ["merged", out.name, sources, self._frame],
            lambda draft: converting.write(
                draft, parts, self.system, True, self.work.progress, converting.Sieve()
            ),
        )

    def _as_moved(self, moved: Source) -> Motion:
        """That from a file that was written in this frame, perhaps in its format's unit."""
        is_converted = self.system.metres and moved.path.suffix.lower() == ".e57"
        factor = sources.unit_of(moved).metres / (self.system.metres or 1) if is_converted else 1
        return Motion(np.diag([factor, factor, factor, 1.0]), in_one_unit=True)

    def _copy(self, path: Path, motion: Motion) -> _Job:
        scans = [(k, x) for k, x in enumerate(self.files.scans) if x.path == path]
        is_converted = path.suffix.lower() == ".e57" and self.system.metres not in (None, 1)
        stays = path == self.home and motion.is_identity and not is_converted
        system = None if stays else self.system

        def move(draft: Path) -> list[str]:
            source = Source(path, None, scans[0][1].columns)
            said = formats.write_moved(source, draft, motion, system)
            if left := [str(x.scan) for _, x in scans if not motion.of_scan(x.scan or 0)]:
                said.append(f"the scans that are not placed are left out: {', '.join(left)}")
            return said

        out = self.files.copies[path]
        poses = [
            (scan.scan, scan.columns, _known_by(self.placed.get(node))) for node, scan in scans
        ]
        return _Job(out, ["moved", self.checksums[path], out.name, poses, self._frame], move)

    @property
    def _frame(self) -> list[Any]:
        choice, home = self.system, self.home and self.checksums[self.home]
        system = choice.system and (choice.system.name, choice.system.wkt, choice.system.unit)
        return [system, choice.keep, choice.whose, choice.metres, home]


def _known_by(motion: Motion | None) -> list[Any]:
    if motion and (own := motion.correction):
        return [motion.matrix, own.mount.pose, own.errors]
    return [motion and motion.matrix]
