"""The moved files of the groups that are left out. A folder for each keeps the frames apart."""

from dataclasses import replace
from pathlib import Path

from cloudreg.io import formats
from cloudreg.io.motion import Motion
from cloudreg.io.systems import SystemChoice
from cloudreg.registration.work import Work
from cloudreg.workflows.registering.clouds import Writing
from cloudreg.workflows.registering.outputs import GROUP, Outputs
from cloudreg.workflows.registering.poses import Poses
from cloudreg_kernels.core.errors import CloudregError


def written_apart(poses: Poses, outputs: Outputs, work: Work) -> tuple[list[Path], list[str]]:
    """The drafts of every group of several stations, in the frame of its first; and notes."""
    groups: dict[int, dict[int, Motion]] = {}
    for node, own in enumerate(poses.records):
        if own.group_matrix is not None and not outputs.clouds.poses_only:
            groups.setdefault(own.group, {})[node] = own.motion(poses.scanner)
    paths, notes, folder = list[Path](), [], outputs.folder
    for number in sorted(number for number in groups if len(groups[number]) > 1):
        files = replace(outputs.clouds, folder=folder.path / f"{GROUP}{number}", merge=None)
        placed, first = groups[number], min(groups[number])
        home, unit = files.scans[first].path, poses.tie.registration.stations[first].scan.unit
        metres = unit.metres if unit.is_stated else None
        system = SystemChoice(formats.system(home), keep=False, metres=metres)
        try:
            folder.check(files.copies[path] for path in files.motions(placed))
        except CloudregError as error:
            notes.append(f"group {number} is not written: {error}")
            continue
        done = Writing(files, placed, system, home, poses.checksums, work.here, folder).write(None)
        paths += done.paths
        notes += [f"{path} is not written: {error}" for path, error in done.failures.items()]
        frame = f"in the frame of {poses.records[first].name}"
        notes.append(f"{files.folder}: holds stations that are NOT placed, {frame}")
    return paths, notes
