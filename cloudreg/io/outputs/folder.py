"""A folder that holds one whole result, or a file that says that it does not.

One run at a time has the folder. It writes drafts, and then changes all the files under the mark
`INCOMPLETE.txt`. If that fails, the old files are put back. After a kill the mark stays, and the
receipt knows both the old files and the new, so the next run replaces either.
"""

import hashlib
import os
import shutil
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

import filelock

from cloudreg.io import files, formats
from cloudreg.io.outputs import earlier, gate
from cloudreg.io.outputs.gate import Gate
from cloudreg.io.outputs.receipts import FOLDER, Receipt, Written, joined
from cloudreg_kernels.core.errors import CloudregError

MARK, SUPERSEDED = "INCOMPLETE.txt", f"{FOLDER}/superseded"
_INCOMPLETE = "The result of cloudreg in this folder is INCOMPLETE. Run the same command again.\n"
_OF_FILES = (".json", ".html", ".png", ".pdf")  # and those of clouds and lists


def check_result_folder(path: Path) -> None:
    with files.writing(path):
        gate.check_folder(path, path)
        if not path.exists() and (formats.is_known(path) or path.suffix.lower() in _OF_FILES):
            raise CloudregError(f"{path}: names a file, but this output is a folder")


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Keep other runs out of the folder. If the block writes nothing, nothing is left behind."""
    check_result_folder(path)
    with files.made(path / FOLDER):
        lock = filelock.FileLock(place := path / FOLDER / "lock")
        with files.writing(path):
            try:
                lock.acquire(blocking=False)
                if not place.exists():  # its last holder has just taken it away
                    lock.release()
                    raise filelock.Timeout(str(place))
            except filelock.Timeout:
                raise CloudregError(
                    f"{path}: another run of cloudreg is writing there; wait for it to end, or "
                    "choose another folder"
                ) from None
        try:
            yield
        finally:
            with suppress(OSError):
                if list(place.parent.iterdir()) == [place]:
                    place.unlink()
            lock.release()


def is_incomplete(folder: Path) -> bool:
    return gate.start_of(folder / MARK).startswith(_INCOMPLETE.encode())


@dataclass(eq=False)
class ResultFolder:
    """The change of a `locked` folder from one result of a command to the next.

    Use it in a `with` block, at whose end the drafts are cleared away.
    """

    path: Path
    command: str
    gate: Gate
    _drafts: dict[Path, Path] = field(default_factory=dict)
    _cleared: ExitStack = field(default_factory=ExitStack)
    _scratch: dict[Path, Path] = field(default_factory=dict)  # by the folder that it lies in

    def __enter__(self) -> "ResultFolder":
        return self

    def __exit__(self, *_: object) -> None:
        self._cleared.close()

    def check(self, paths: Iterable[Path]) -> None:
        """Ask the gate for each file that the result may have. One may lie outside the folder."""
        self._check(paths, self._written_by(self.command))

    def own_files(self) -> list[Path]:
        """Those of the earlier result that are in the folder, and are as they were written."""
        return self._intact(self._written_by(self.command))

    def is_own(self, path: Path) -> bool:
        """Whether the command wrote that file, in the folder or outside it."""
        with files.writing(path):
            return path.is_file() and self._is_own(path, self._written_by(self.command))

    def listed(self, paths: Iterable[Path]) -> dict[str, str]:
        """The checksum that each of these files will have, by its name in the folder."""
        return {name: self.checksum(path) for path in paths if (name := self.name(path))}

    def name(self, path: Path) -> str | None:
        """A file's path within the folder, or None if it lies outside."""
        return None if Path(name := earlier.name_in(self.path, path)).is_absolute() else name

    def draft(self, path: Path) -> Path:
        """Where to write that file. It counts only if it is then `commit`ted."""
        self._drafts[path] = self._spare(path, "new")
        return self._drafts[path]

    def write(self, contents: Mapping[Path, str | bytes]) -> None:
        for path, content in contents.items():
            with files.writing(path):
                data = content.encode() if isinstance(content, str) else content
                self.draft(path).write_bytes(data)

    def checksum(self, path: Path) -> str:
        """That which the file will have."""
        return self.gate.checksum(self._drafts.get(path, path))

    def commit(
        self, paths: Sequence[Path], lacking: Sequence[str] = (), dear: Collection[Path] = ()
    ) -> list[Path]:
        """Make these files the folder's result. Those that have no draft stay as they are.

        Args:
            paths: The file that stands for the whole result comes first.
            lacking: What could not be written. The mark then stays, and says so.
            dear: Files of the earlier result that go into `SUPERSEDED`, and are not deleted.

        Returns:
            The files of the earlier result that are no part of this one, and are gone.
        """
        new = [path for path in paths if path in self._drafts]
        old = joined(self._written_by(self.command), self._displaced(new))
        self._check(new, old)
        written = {earlier.name_in(self.path, path): {self.checksum(path)} for path in paths}
        stale = [path for path in self._intact(old) if self.name(path) not in written]
        for path in (path for path in new if self.name(path) is None):
            was = [self.gate.checksum(path)] * self._is_own(path, old) if path.is_file() else []
            gate.note(path, self._purpose, [*was, self.checksum(path)])
        self._note(joined(old, written))
        self._change(new, stale, dear)
        for emptied in {path.parent for path in stale} - {self.path}:
            with suppress(OSError):
                emptied.rmdir()
        with suppress(CloudregError):  # the longer receipt does as well
            self._note(written)
        with files.writing(self.path / MARK):
            self._mark(lacking) if lacking else (self.path / MARK).unlink()
        return stale

    def _change(self, new: Sequence[Path], stale: Sequence[Path], dear: Collection[Path]) -> None:
        """Take the old files away, and then put the new ones in. A failure undoes it all."""
        was_marked, moves = is_incomplete(self.path), list[tuple[Path, Path]]()

        def move(output: Path, start: Path, end: Path) -> None:
            with files.writing(output):
                end.parent.mkdir(parents=True, exist_ok=True)
                moves.append((start, end))
                start.replace(end)

        if not was_marked:
            self._mark(())
        try:
            for path in [*new[1:], *stale]:
                if os.path.lexists(path):
                    move(
                        path,
                        path,
                        self._shelter(path) if path in dear else self._spare(path, "old"),
                    )
            for path in new[:0:-1]:
                move(path, self._drafts[path], path)
            # The first file changes in one step, and last: a rerun with --hold needs it.
            with files.writing(new[0]):
                self._drafts[new[0]].replace(new[0])
        except BaseException:
            if self._drafts[new[0]].exists():
                with suppress(OSError):  # the mark then stays
                    for start, end in reversed(moves):
                        if not os.path.lexists(start):
                            end.replace(start)
                    if not was_marked:
                        (self.path / MARK).unlink()
            raise

    def _mark(self, lacking: Sequence[str]) -> None:
        text = _INCOMPLETE + "".join(f"{line}\n" for line in lacking)
        self.write({self.path / MARK: text.encode(errors="backslashreplace")})
        with files.writing(self.path / MARK):
            self._drafts[self.path / MARK].replace(self.path / MARK)

    def _note(self, written: Written) -> None:
        inside = {name: own for name, own in written.items() if not Path(name).is_absolute()}
        Receipt(self.path, self.command).write(inside)

    @property
    def _purpose(self) -> str:
        return f"a result of `{self.command}`"

    def _check(self, paths: Iterable[Path], old: Written) -> None:
        self.gate.check(self.path / MARK, self._purpose, lambda _: is_incomplete(self.path))
        for path in paths:
            self.gate.check(path, self._purpose, lambda path: self._is_own(path, old))

    def _is_own(self, path: Path, old: Written) -> bool:
        checksums = old.get(earlier.name_in(self.path, path), ())
        return self.gate.matches(path, checksums) or gate.is_noted(path, self._purpose, self.gate)

    def _written_by(self, command: str) -> Written:
        with files.writing(self.path):
            return earlier.written_by(command, self.path, self.gate)

    def _displaced(self, new: Sequence[Path]) -> Written:
        """Another command's result, of which `--overwrite` replaces a file. It goes as a whole."""
        others = earlier.HEADS.keys() - {self.command} if self.gate.overwrite else set()
        results = (self._written_by(command) for command in others)
        return joined(*(own for own in results if set(self._intact(own)) & set(new)))

    def _intact(self, written: Written) -> list[Path]:
        paths = ((self.path / name, name, own) for name, own in written.items())
        return [
            path
            for path, name, checksums in paths
            if self.name(path) == name
            and self.gate.matches(path, checksums)
            and not self.gate.is_input(path)
        ]

    def _spare(self, path: Path, kind: str) -> Path:
        """A place on the file's own disk. What a killed run left there is cleared first."""
        home = self.path if self.name(path) else path.parent
        if home not in self._scratch:
            whose = "" if home == self.path else f"-{_short(self.path.resolve())}"
            scratch = home / FOLDER / f"drafts{whose}"
            shutil.rmtree(scratch, ignore_errors=True)
            self._cleared.enter_context(files.made(scratch))
            self._cleared.callback(shutil.rmtree, scratch, ignore_errors=True)
            self._scratch[home] = scratch
        return self._scratch[home] / f"{kind}-{_short(path)}{path.suffix}"

    def _shelter(self, path: Path) -> Path:
        return self.path / SUPERSEDED / self.gate.checksum(path)[:8] / path.name


@contextmanager
def result_folder(
    path: Path, command: str, rules: Gate, outputs: Iterable[Path]
) -> Iterator[ResultFolder]:
    """The locked folder, once the gate has passed these outputs."""
    with locked(path), ResultFolder(path, command, rules) as folder:
        folder.check(outputs)
        yield folder


def _short(path: Path) -> str:
    return hashlib.sha256(os.fsencode(path)).hexdigest()[:16]
