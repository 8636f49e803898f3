"""What `register` will write, and what it keeps of the folder's earlier result."""

from dataclasses import dataclass
from pathlib import Path

from cloudreg.io.names import listing
from cloudreg.io.outputs.folder import ResultFolder
from cloudreg.report.delivery.parts import csv_paths
from cloudreg.report.survey.page import KEYS
from cloudreg.workflows.registering.clouds import CloudFiles
from cloudreg.workflows.registering.earlier import Earlier
from cloudreg.workflows.registering.inputs import Stations
from cloudreg_kernels.core.errors import CloudregError

GROUP = "group-"  # and its number: the folder of a group that is left out


def text_paths(folder: Path) -> list[Path]:
    """`poses.json`, the report, `points.csv`, and the tables."""
    named = [folder / name for name in ("poses.json", "report.html", "points.csv")]
    return [*named, *csv_paths(folder, KEYS).values()]


@dataclass(frozen=True, eq=False)
class Outputs:
    folder: ResultFolder
    clouds: CloudFiles
    earlier: Earlier | None  # the result that the folder holds
    is_continued: bool  # whether all its stations are held, so that its clouds stay right
    points: Path | None  # `points.csv`, which gives way to an input or a station of that name

    @classmethod
    def planned(
        cls,
        folder: ResultFolder,
        stations: Stations,
        poses_only: bool,
        merge: Path | None,
        has_targets: bool,
    ) -> "Outputs":
        """The outputs, once the gate has passed each."""
        earlier, held = Earlier.in_folder(folder), stations.held
        is_continued = bool(held and earlier and held.keeps(earlier.survey))
        before = earlier if is_continued else held and Earlier(held, folder.gate)
        if earlier and is_continued:
            merge = merge or earlier.merged
        moved = [before.copy_of(own) for own in stations.absent if before]
        lacking = [own.name for own, copy in zip(stations.absent, moved) if copy is None]
        if merge and lacking and merge.exists():
            raise CloudregError(
                f"{merge}: would lose the held {listing(lacking)}, whose files were not found; "
                "give them too"
            )
        names = [*stations.names, *(own.name for own in stations.absent)]
        clouds = CloudFiles(
            stations.paths, stations.scans, folder.path, poses_only, merge, names, moved
        )
        clouds.check_merge()
        poses, page, points, *tables = text_paths(folder.path)
        is_taken = points in clouds.wanted or points.is_dir() or folder.gate.is_input(points)
        listed = [points] if has_targets and not is_taken else []
        folder.check([poses, page, *listed, *clouds.wanted, *tables])
        return cls(folder, clouds, earlier, is_continued, None if is_taken else points)

    @property
    def delivered(self) -> list[Path]:
        """The clouds of the earlier result that stay, unless they are written again."""
        if not self.is_continued:
            return []
        texts = text_paths(self.folder.path)
        apart = set(self.folder.path.glob(f"{GROUP}*/*"))  # held stations are in no such group
        return [path for path in self.folder.own_files() if path not in texts and path not in apart]
