import errno

import pytest

from cloudreg import CloudregError
from cloudreg.io.files import check_outputs, staged


@pytest.mark.parametrize("link", ["symlink_to", "hardlink_to"])
def test_an_input_is_known_under_another_name(link, tmp_path):
    (tmp_path / "scan").write_text("points")
    getattr(tmp_path / "alias", link)(tmp_path / "scan")
    with pytest.raises(CloudregError, match="is an input"):
        check_outputs([tmp_path / "new" / ".." / "alias"], [tmp_path / "scan"])


@pytest.mark.parametrize(
    ("fault", "seen"),
    [
        (OSError(errno.ENOSPC, "No space left"), CloudregError),
        (KeyboardInterrupt(), KeyboardInterrupt),
    ],
)
def test_a_failure_leaves_the_old_files_and_nothing_else(fault, seen, tmp_path):
    (tmp_path / "old").write_text("old")
    with pytest.raises(seen), staged([tmp_path / "old", tmp_path / "a" / "b" / "new"]) as drafts:
        for draft in drafts:
            draft.write_text("half")
        raise fault
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("old", "old")]
