import json

import pytest

from cloudreg import CloudregError
from cloudreg.io.saved.results import read_poses

STATION = {"name": "Süd", "placed": True, "matrix": [[1]]}
SAVED = {"format": "cloudreg-poses", "version": 1, "stations": [STATION, {"placed": False}]}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_poses_are_read_as_editors_save_them(encoding, tmp_path):
    text = json.dumps(SAVED, indent=1, ensure_ascii=False).replace("\n", "\r\n")
    (tmp_path / "p.json").write_bytes(text.encode(encoding))
    assert read_poses(tmp_path / "p.json") == {"Süd": [[1]]}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (json.dumps(SAVED)[:-5], "not valid JSON"),
        ("[" * 100_000, "not valid JSON"),
        ("[1]", "is not a poses.json"),
        (json.dumps(SAVED | {"version": 2}), "has version 2"),
        (json.dumps(SAVED | {"stations": [1]}), "each station needs"),
        (json.dumps(SAVED | {"stations": [STATION] * 2}), "the same name"),
    ],
    ids=range(6),
)
def test_other_files_are_refused_by_name(text, message, tmp_path):
    (tmp_path / "p.json").write_text(text)
    with pytest.raises(CloudregError, match=f"p.json: .*{message}"):
        read_poses(tmp_path / "p.json")
