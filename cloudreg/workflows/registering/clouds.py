"""The moved stations and the merged cloud."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from cloudreg.io import converting, formats
from cloudreg.io.cloud import Source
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
            is_taken = path.name.casefold() in taken
            copies[path] = self.folder / (name + path.suffix if is_taken else path.name)
            taken.add(path.name.casefold())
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
        return [*(self.copies[path] for path in self._motions(placed)), *merged]

    def write(
        self,
        drafts: Mapping[Path, Path],
        placed: Mapping[int, np.ndarray],
        system: SystemChoice,
        unchanged: Path | None,
        work: Work,
    ) -> list[str]:
        """Write each cloud into its draft, and return notes on them.

        Args:
            unchanged: A file that keeps its own coordinate system if it does not move.
        """
        motions = self._motions(placed)

        def moved(path: Path) -> list[str]:
            scans = [scan for scan in self.scans if scan.path == path]
            own = None if path == unchanged and motions[path].is_identity else system
            source, copy = Source(path, None, scans[0].columns), self.copies[path]
            said = formats.write_moved(source, drafts[copy], motions[path], own)
            if left := [str(x.scan) for x in scans if not motions[path].of_scan(x.scan or 0)]:
                said.append(f"the scans that are not placed are left out: {', '.join(left)}")
            return [f"{copy}: {note}" for note in said]

        notes = [note for said in work.each("writing", moved, list(motions)) for note in said]
        if self.merge and placed:
            parts = [converting.Part(k, self.scans[k], Motion(placed[k])) for k in placed]
            said = converting.write(drafts[self.merge], parts, system, True, work.progress)
            notes += [f"{self.merge}: {note}" for note in said]
        return notes

    def _motions(self, placed: Mapping[int, np.ndarray]) -> dict[Path, Motion]:
        by_file: dict[Path, dict[int | None, np.ndarray]] = {}
        for node, matrix in () if self.poses_only else placed.items():
            by_file.setdefault(self.scans[node].path, {})[self.scans[node].scan] = matrix
        return {
            path: Motion(own[None]) if None in own else Motion.by_scan(own)  # type: ignore[arg-type]
            for path, own in by_file.items()
        }
