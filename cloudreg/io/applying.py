"""Moving a file by a transform, into the same format or another."""

import shutil
from collections.abc import Sequence
from pathlib import Path

from cloudreg.io import converting, files, formats
from cloudreg.io.cloud import Source
from cloudreg.io.formats import lists
from cloudreg.io.motion import Motion
from cloudreg.io.systems import Arrival


def apply(
    source: Source, out: Path, motion: Motion, arrival: Arrival, inputs: Sequence[Path]
) -> list[str]:
    """Whole or not at all. Returns notes on whatever had to change."""
    files.check_outputs([out], inputs)
    same = formats.same_format(source.path, out) and out.suffix.lower() != ".gsi"
    as_list = not same and lists.converts(source, out)
    if not (same or as_list):
        converting.check_format(out, numbered=False)
    formats.check_lengths(source)
    waveforms = source.path.with_suffix(".wdp")
    beside = same and out.suffix.lower() in (".las", ".laz") and waveforms.is_file()
    beside = beside and out.with_suffix(".wdp").resolve() != waveforms.resolve()
    with files.staged([out, *[out.with_suffix(".wdp")] * beside], inputs) as (draft, *more):
        if same:
            notes = formats.write_moved(source, draft, motion, arrival)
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
            notes = converting.write(draft, parts, arrival, numbered=count > 1)
        for path in more:
            shutil.copyfile(waveforms, path)
            notes = [note for note in notes if ".wdp" not in note]
    return notes
