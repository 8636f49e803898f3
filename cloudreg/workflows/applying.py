"""`cloudreg apply`: a file moved by a transform, into the same format or another."""

import os
import shutil
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

from cloudreg.io import converting, files, formats, systems
from cloudreg.io.cloud import Source
from cloudreg.io.files import PathLike
from cloudreg.io.formats import lists
from cloudreg.io.motion import Motion
from cloudreg.io.outputs.gate import Gate, OutputFile
from cloudreg.io.systems import SystemChoice
from cloudreg.workflows import arguments, given_transform


@dataclass(frozen=True)
class MovedFile:
    """What `apply` wrote.

    Attributes:
        path: The new file.
        notes: Whatever was assumed, or could not be carried over.
    """

    path: Path
    notes: list[str]


def apply(
    transform: PathLike,
    cloud: PathLike,
    out: PathLike,
    *,
    station: str | None = None,
    inverse: bool = False,
    crs: str | None = None,
    columns: str | None = None,
    overwrite: bool = False,
) -> MovedFile:
    """Move a file by a transform. Within one format, everything else in it is kept.

    Args:
        transform: A `transform.json`, a `poses.json`, a text file with a 4x4 matrix, or a PROJ
            Helmert string.
        cloud: A cloud, a mesh or a point list.
        out: The moved file. Its suffix chooses the format.
        station: Which station of a `poses.json`. By default, the one from this very file.
        inverse: Move the other way.
        crs: The coordinate system of what is written: "keep", "none", or one as "EPSG:25832".
        columns: What a list's columns are, where it does not say: as "id,y,x,z".
        overwrite: Replace a file that cloudreg did not write. An input is never replaced.

    Returns:
        The path that was written, and notes for the user.

    Raises:
        CloudregError: A file or an option is wrong. Nothing is written.

    Examples:
        >>> from pathlib import Path
        >>> import cloudreg
        >>> _ = Path("points.xyz").write_text("1 2 3")
        >>> moved = cloudreg.workflows.apply("+proj=helmert +z=100", "points.xyz", "raised.xyz")
        >>> cloudreg.read(moved.path).points
        array([[  1.,   2., 103.]])
    """
    arguments.path("transform", transform)
    given = os.fspath(transform)
    file, path = arguments.path("cloud", cloud), arguments.path("out", out)
    inputs = [file, Path(given)] if given_transform.is_file(given) else [file]
    files.check_readable(file)
    gate = Gate([*inputs, file.with_suffix(".wdp")], overwrite)
    output = OutputFile(path, f"a moved {file.name}", gate)
    motion, system, notes, metres = given_transform.motion_of(given, file, station, inverse)
    choice = replace(systems.crs_choice(crs, system), metres=metres)
    notes += _write(Source(file, None, columns), output, motion, choice)
    if left := [str(k) for k in range(len(formats.stored_poses(file))) if not motion.of_scan(k)]:
        notes.append(f"scans that have no pose here are left out: {', '.join(left)}")
    return MovedFile(path, notes + formats.note_on_name(path))


def _write(
    source: Source, output: OutputFile, motion: Motion, crs_choice: SystemChoice
) -> list[str]:
    """Write the moved file whole or not at all, and return notes on what had to change."""
    out = output.path
    same = formats.same_format(source.path, out) and out.suffix.lower() != ".gsi"
    as_list = not same and lists.converts(source, out)
    if not (same or as_list):
        converting.check_format(out, numbered=False)
    formats.check_lengths(source)
    waveforms = source.path.with_suffix(".wdp")
    beside = same and out.suffix.lower() in (".las", ".laz") and waveforms.is_file()
    beside = beside and out.with_suffix(".wdp").resolve() != waveforms.resolve()
    with ExitStack() as stack:
        copies = [replace(output, path=out.with_suffix(".wdp"))] if beside else []
        draft, *more = (stack.enter_context(own.written()) for own in (output, *copies))
        if same:
            notes = formats.write_moved(source, draft, motion, crs_choice)
        elif as_list:
            notes = lists.convert(source, draft, motion)
        else:
            count = len(formats.stored_poses(source.path))
            scans = [
                Source(source.path, scan if count > 1 else None, source.columns)
                for scan in range(count)
            ]
            parts = [
                converting.Part(k, own, moved)
                for k, own in enumerate(scans)
                if (moved := motion.of_scan(k))
            ]
            notes = converting.write(draft, parts, crs_choice, numbered=count > 1)
        for path in more:
            shutil.copyfile(waveforms, path)
            notes = [note for note in notes if ".wdp" not in note]
    return notes
