"""A damaged file is read, or refused with a `CloudregError`. `make fuzz` runs many more cases."""

import os
import re

import numpy as np
import pytest

import cloudreg
from cloudreg import CloudregError
from cloudreg.io import formats
from cloudreg.io.saved import results
from cloudreg.io.text.point_list import read_point_list
from cloudreg.io.text.workbook import write_workbook
from cloudreg.workflows.given_transform import motion_of
from tests.workflows.test_apply import MATRIX, sample

CASES = int(os.environ.get("CLOUDREG_FUZZ_CASES", 60))
WORDS = [
    b"",
    b"-1",
    b"0",
    b"1e999",
    b"1e300",
    b"nan",
    b"9" * 30,
    b'"',
    b"\n",
    b"\r",
    b"\0",
    b"\xff" * 4,
    b",",
    b";",
]
PCD = (
    "FIELDS x y z rgb\nSIZE 4 4 4 4\nTYPE F F F F\nCOUNT 1 1 1 1\nWIDTH 2\nVIEWPOINT 0 0 0 1 0 "
    "0 0\nDATA "
)
TEXTS = {
    "a.ply": "ply\nformat ascii 1.0\nelement vertex 2\n"
    + "".join(f"property float {axis}\n" for axis in "xyz")
    + "element face 1\nproperty list uchar int v\nend_header\n1 2 3\n4 5 6\n3 0 1 1\n",
    "a.pcd": PCD + "ascii\n1 2 3 4\n5 6 7 8\n",
    "z.pcd": PCD + "binary_compressed\n\x21\0\0\0\x20\0\0\0\x1f" + "0123" * 8,
    "a.txt": 'Site 1\nid;x;y;z;sx[mm];sy;sz\n"A";1,5;2;3;1;1;1\nB;4;5;;1;1;1\n',
    "b.txt": "A 1.5 2.5 3.5 0.01 0.02 WALL\nB 40.5 5.5 6.5 0.01 0.02 KERB\n",
    "a.gsi": "110001+00000042 81..10+12345678 82..10+00005678 83..10-00000678\n",
    "a.obj": "v 1 2 3\nv 4 5 6\nvn 0 0 1\nf 1 2 2\n",
    "m.matrix": "1 0 0 1\n0 1 0 2\n0 0 1 3\n0 0 0 1\n",
    "p.matrix": "+proj=helmert +x=1 +rz=2 +s=3 +convention=position_vector",
    "t.matrix": results.transform_text(
        {"scale": 1, "rotation": np.eye(3), "translation": [1, 2, 3]}
    ),
    "s.matrix": results.json_text(
        results.POSES
        | {"stations": [{"name": "s", "file": "c.xyz", "placed": True, "matrix": MATRIX}]}
    ),
}
MADE = ["n.las", "n.laz", "n.ply", "n.pcd", "n.e57", "n.ptx", "n.pts", "n.csv", "n.xyzn", "n.xlsx"]


def damaged(data, rng):
    for _ in range(rng.integers(1, 4)):
        place, kind = (
            int(rng.integers(min(len(data), rng.choice([400, 10**6])) + 1)),
            rng.integers(4),
        )
        word = WORDS[rng.integers(len(WORDS))]
        if kind == 0 and (numbers := list(re.finditer(rb"[0-9.]+", data[:2000]))):
            chosen = numbers[rng.integers(len(numbers))]
            data = data[: chosen.start()] + word + data[chosen.end() :]
        elif kind == 1:
            data = data[:place] + word + data[place + len(word) :]
        else:
            data = data[:place] + (
                rng.bytes(1) + data[place + 1 :]
                if kind == 2
                else data[place + rng.choice([3, 10**6]) :]
            )
    return data


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", [*TEXTS, *MADE])
def test_nothing_but_a_cloudreg_error(name, tmp_path, rng):
    path, cloud = tmp_path / name, tmp_path / "c.xyz"
    sample(cloud, 5)
    if name in TEXTS:
        path.write_bytes(TEXTS[name].encode())
    elif name == "n.xlsx":
        write_workbook(path, [["id", "x", "y", "z"], ["A", 1.0, 2.0, 3.0]])
    else:
        sample(path, 5)
    uses = [
        cloudreg.read,
        formats.describe,
        formats.others,
        lambda p: formats.write_moved(p, tmp_path / f"o{name}", MATRIX),
    ]
    uses += [read_point_list] * (path.suffix in (".txt", ".csv", ".gsi"))
    uses = [lambda p: motion_of(str(p), cloud, None, True)] if path.suffix == ".matrix" else uses
    sound, refused = path.read_bytes(), 0
    for use in uses:
        use(path)
    for case in range(CASES):
        (path := tmp_path / f"{case}{name}").write_bytes(damaged(sound, rng))
        for use in uses:
            try:
                use(path)
            except CloudregError as error:
                assert name in str(error)
                refused += 1
        path.unlink()
    assert refused
