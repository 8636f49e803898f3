"""The files of the result that a folder holds already.

Its receipt lists them, and so does a `poses.json`, since the receipt need not be delivered.
Version 0.1.0 wrote no such list, so its results are known by their contents.
"""

import html
import re
from collections.abc import Iterator
from pathlib import Path, PureWindowsPath

from cloudreg.io.outputs.gate import Gate, has_format, start_of
from cloudreg.io.outputs.receipts import FOLDER, Receipt, Written, joined, read_note
from cloudreg.io.saved import results

# The file that stands for a command's whole result, and its format.
HEADS = {
    "register": ("poses.json", results.POSES),
    "adjust": ("poses.json", results.POSES),
    "simulate": ("study.json", results.STUDY),
    "bench": ("bench.json", results.BENCH),
}
_TABLES = "checks control targets rejected stations links tried components inputs residuals"
_MOST_BYTES = 1 << 28
_CLOCK = 2  # seconds: the coarsest step of a file system's times


def written_by(command: str, folder: Path, gate: Gate) -> Written:
    """The files that the command wrote into the folder, whether they are still there or not."""
    noted = Receipt(folder, command).read()
    if command == "demo":
        return noted or _named(folder, _of_old_demo(folder, gate), gate)
    name, kind = HEADS[command]
    if not has_format(folder / name, kind):
        return noted
    saved = read_note(folder / name) if kind is results.POSES else {}
    if kind is results.POSES and ("redundancy" in saved) != (command == "adjust"):
        return noted
    listed = {key: [own] for key, own in results.listed_files(saved).items()}
    old = [] if noted or "files" in saved else _of_old_result(command, folder, gate)
    return joined(noted, listed, _named(folder, iter([folder / name, *old]), gate))


def name_in(folder: Path, path: Path) -> str:
    """The name under which a result lists a file: its path in the folder, or else its own."""
    place, home = path.parent.resolve() / path.name, folder.resolve()
    return (place.relative_to(home) if place.is_relative_to(home) else place).as_posix()


def old_merged_cloud(folder: Path) -> Path | None:
    """What `--merge` wrote in a run of 0.1.0, if it has not been changed since that run ended."""
    option = re.search(
        rb"<code>--merge ([^<]*)</code>", start_of(folder / "report.html", _MOST_BYTES)
    )
    last = folder / FOLDER / "small.zip"
    if not (option and last.is_file()):
        return None
    typed = Path(html.unescape(option[1].decode(errors="replace")))
    # The run's working folder is not recorded, but as a rule it lies above its output.
    places = (home / typed for home in folder.resolve().parents)
    path = next((own for own in places if own.is_file()), None)
    return path if path and path.stat().st_mtime <= last.stat().st_mtime + _CLOCK else None


def _named(folder: Path, paths: Iterator[Path], gate: Gate) -> Written:
    return {name_in(folder, path): {gate.checksum(path)} for path in paths if path.is_file()}


def _of_old_result(command: str, folder: Path, gate: Gate) -> Iterator[Path]:
    if command == "bench":
        yield folder / "bench.png"
        return
    page = start_of(folder / "report.html", _MOST_BYTES)
    is_delivery = f", {command}</dd>".encode() in page or b"<dt>Program</dt>" not in page
    if b"<footer>cloudreg " in page and is_delivery:
        yield folder / "report.html"
    if command == "simulate":
        return
    for key in [*_TABLES.split(), "reliability"]:
        text = start_of(path := folder / "tables" / f"{key}.csv", _MOST_BYTES)
        if text.startswith("\ufeff".encode()) and b"\r" not in text:  # a spreadsheet saves CR LF
            yield path
    if _are_old_points(folder):
        yield folder / "points.csv"
    # The kept work has the checksum of each moved station.
    kept = set(
        re.findall(rb'"([0-9a-f]{64})"', start_of(folder / FOLDER / "small.zip", _MOST_BYTES))
    )
    if kept and command == "register":
        names = results.entries(read_note(folder / "poses.json"), "stations")
        stems = {PureWindowsPath(str(own.get("file"))).name.split(".")[0] for own in names}
        for path in folder.iterdir():
            is_named = {path.name.split(".")[0], path.name.rpartition("-")[0]} & stems
            if is_named and path.is_file() and gate.checksum(path).encode() in kept:
                yield path
        yield from filter(None, [old_merged_cloud(folder)])


def _are_old_points(folder: Path) -> bool:
    """Whether `points.csv` has just the coordinates of the report's table of targets."""
    points, table = (
        start_of(folder / name, _MOST_BYTES).decode(errors="replace").splitlines()[1:]
        for name in ("points.csv", "tables/targets.csv")
    )
    try:
        ours = [[f"{float(x):z.4f}" for x in line.split(",")[-6:-3]] for line in points]
    except ValueError:
        return False
    return bool(ours) and sorted(ours) == sorted(line.split(",")[-3:] for line in table)


def _of_old_demo(folder: Path, gate: Gate) -> Iterator[Path]:
    if not start_of(folder / "SIMULATED.txt").startswith(b"`cloudreg demo` made"):
        return
    for own in results.entries(read_note(folder / "out" / "poses.json"), "stations"):
        path = folder / PureWindowsPath(str(own.get("file"))).name
        if gate.matches(path, [str(own.get("sha256"))]):
            yield path
