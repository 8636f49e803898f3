"""An earlier result of `register`: where its scans are, and which of its clouds is whose."""

from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path, PureWindowsPath

from cloudreg.io import formats
from cloudreg.io.cloud import Source
from cloudreg.io.outputs.earlier import old_merged_cloud
from cloudreg.io.outputs.folder import ResultFolder
from cloudreg.io.outputs.gate import Gate
from cloudreg.io.saved import whereabouts
from cloudreg.io.saved.held import HeldSurvey, read_held
from cloudreg.io.saved.results import StationRecord
from cloudreg.workflows.registering.clouds import copy_names
from cloudreg_kernels.core.errors import CloudregError


@dataclass(frozen=True, eq=False)
class Earlier:
    survey: HeldSurvey
    gate: Gate

    @classmethod
    def in_folder(cls, folder: ResultFolder) -> "Earlier | None":
        with suppress(CloudregError):
            return cls(read_held(folder.path / "poses.json"), folder.gate)
        return None

    @cached_property
    def files(self) -> list[Path]:
        """Those beside its `poses.json` that are still as they were written."""
        return ResultFolder(self._folder, "register", Gate((), False, self.gate.known)).own_files()

    @cached_property
    def merged(self) -> Path | None:
        """Its merged cloud, if that is among them."""
        name = self.survey.merged
        path = self._folder / name if name else old_merged_cloud(self._folder)
        return next((own for own in self.files if path and own.resolve() == path.resolve()), None)

    def copy_of(self, station: StationRecord) -> Source | None:
        """The station as it was moved."""
        scans = sorted(x.scan for x in self.survey.stations.values() if _same_file(x, station))
        file = Path(PureWindowsPath(station.file).name)
        stem = station.name if len(scans) == 1 else station.name.rpartition(".")[0]
        # A name that two files share goes to the first, whose station has the plain stem.
        for name in copy_names(file, stem)[:: 1 if stem == file.stem else -1]:
            if (path := self._folder / name) in self.files and path != self.merged:
                return Source(path, scans.index(station.scan) if scans[1:] else None)
        return None

    def scan_of(
        self, station: StationRecord, given: Sequence[Path], besides: Collection[Path]
    ) -> Path | None:
        """The file that the station was registered from, if it is still to be found.

        Args:
            given: Files beside which it may lie.
            besides: Moved files. The reference's is the same as its scan to the byte.
        """
        folders = list(dict.fromkeys(path.parent for path in given))
        for path in whereabouts.places_of(station, self.survey.path, folders):
            with suppress(CloudregError, OSError):
                is_same = station.sha256 is None or self.gate.matches(path, [station.sha256])
                if is_same and formats.is_known(path) and path.resolve() not in besides:
                    return path
        return None

    def irreplaceable(self, given: Sequence[Path], checksums: Iterable[str]) -> list[Path]:
        """Its clouds that could not be made again, since their scans are gone."""
        known, own = set(checksums), {path.resolve() for path in self.files}
        lost = [
            station
            for station in self.survey.stations.values()
            if station.sha256 not in known and not self.scan_of(station, given, own)
        ]
        copies = [copy.path for station in lost if (copy := self.copy_of(station))]
        return copies + ([self.merged] if lost and self.merged else [])

    @property
    def _folder(self) -> Path:
        return self.survey.path.parent


def _same_file(one: StationRecord, other: StationRecord) -> bool:
    return (one.file, one.sha256) == (other.file, other.sha256)
