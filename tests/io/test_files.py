import errno

import pytest

from cloudreg import CloudregError
from cloudreg.io.outputs.gate import Gate, OutputFile


@pytest.mark.parametrize("link", ["symlink_to", "hardlink_to"])
def test_an_input_is_known_under_another_name(link, tmp_path):
    (tmp_path / "scan").write_text("points")
    getattr(tmp_path / "alias", link)(tmp_path / "scan")
    with pytest.raises(CloudregError, match="is an input"):
        OutputFile(tmp_path / "new" / ".." / "alias", "a list", Gate([tmp_path / "scan"], True))


@pytest.mark.parametrize("name", ["old", "a/b/new"])
@pytest.mark.parametrize(
    ("fault", "seen"),
    [
        (OSError(errno.ENOSPC, "No space left"), CloudregError),
        (KeyboardInterrupt(), KeyboardInterrupt),
    ],
)
def test_a_failure_leaves_the_old_files_and_nothing_else(name, fault, seen, tmp_path):
    (tmp_path / "old").write_text("old")
    output = OutputFile(tmp_path / name, "a list", Gate(overwrite=True))
    with pytest.raises(seen), output.written() as draft:
        draft.write_text("half")
        raise fault
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("old", "old")]


def test_a_file_that_appears_while_the_work_is_done_is_not_replaced(tmp_path):
    output = OutputFile(tmp_path / "list.csv", "a list", Gate())
    with pytest.raises(CloudregError, match="--overwrite"), output.written() as draft:
        draft.write_text("ours")
        output.path.write_text("the user's")
    assert output.path.read_text() == "the user's"
