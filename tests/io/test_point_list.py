import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import cloudreg
from cloudreg.io.formats import write_moved
from cloudreg.io.text.point_list import read_point_list
from tests.support import moved, yaw_matrix

CLEAN = "id,x,y,z\n007,1200.5,-2.25,3\nSüd,4,5.125,6\n"
POINTS = [[1200.5, -2.25, 3], [4, 5.125, 6]]
SAVED = {
    "clean": CLEAN.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "code page": CLEAN.encode("cp1252"),
    "windows": CLEAN.replace("\n", "\r\n").encode(),
    "old mac": CLEAN.replace("\n", "\r").encode(),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ",").replace("\n", ";\n").encode(),
    "blanks": CLEAN.replace(",", "  \t ").encode(),
    "padded": CLEAN.replace(",", " , ").encode(),
    "title and gaps": ("Site 4, 2026\n\n" + CLEAN.replace("\n", "\n,,,\n# note 1 2 3\n")).encode(),
    "units row": CLEAN.replace("z\n", "z\n-,m,m,m\n").encode(),
    "split accent": CLEAN.replace("ü", "u\u0308").encode(),
    "no header": CLEAN.partition("\n")[2].encode(),
    "other names": CLEAN.replace("id,x,y,z", "#Label,X/Easting,Y [m],Height (m)").encode(),
    "other order": 'Z,note,Y,X,ID\n3,"a, b",-2.25,"1200.5",007\n6,,5.125,4,Süd'.encode(),
}


@pytest.mark.parametrize("data", SAVED.values(), ids=SAVED)
def test_a_list_reads_and_moves_the_same_however_it_was_saved(data, tmp_path):
    (tmp_path / "in.csv").write_bytes(data)
    listed = read_point_list(tmp_path / "in.csv")
    assert (listed.ids, listed.points.tolist()) == (["007", "Süd"], POINTS)
    write_moved(tmp_path / "in.csv", tmp_path / "out.csv", yaw_matrix(30))
    again = read_point_list(tmp_path / "out.csv")
    assert again.ids == listed.ids
    assert_allclose(again.points, moved(yaw_matrix(30), listed.points), rtol=0, atol=1e-9)


@pytest.mark.parametrize("separator", [",", " ", "\t", ", "])
def test_three_bare_columns(separator, tmp_path):
    np.savetxt(tmp_path / "bare.xyz", POINTS, delimiter=separator)
    assert read_point_list(tmp_path / "bare.xyz").ids is None
    assert_array_equal(cloudreg.read(tmp_path / "bare.xyz").points, POINTS)


def test_a_guessed_code_page_is_named_and_its_bytes_survive_a_move(tmp_path):
    (tmp_path / "in.csv").write_bytes(CLEAN.replace("Süd", "Юж").encode("cp1251"))
    assert "Windows-1252" in read_point_list(tmp_path / "in.csv").assumed[0]
    write_moved(tmp_path / "in.csv", tmp_path / "out.csv", yaw_matrix(30))
    assert "Юж," in (tmp_path / "out.csv").read_text("cp1251")


def test_deviations_and_empty_cells(tmp_path):
    (tmp_path / "a.csv").write_text("id,x,y,z,sx,sy,sz\nA,1,2,,0.1,0.2,0.3\n")
    listed = read_point_list(tmp_path / "a.csv")
    assert_array_equal([listed.points[0], listed.sigmas[0]], [[1, 2, np.nan], [0.1, 0.2, 0.3]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("id,x,y,z\n", "no points"),
        (CLEAN[:-4], "line 3 has 3 columns"),
        (CLEAN + "C,1,5,2,5,3,5\n", "line 4 has 7 columns"),
        (CLEAN.replace("5.125", "5.1.2"), "line 3: '5.1.2' is not a plain number"),
        (CLEAN.replace("1200.5", '"1,200"'), "has a comma where other numbers have a point"),
        ("1,200\t3\t4\n", "decimals or thousands"),
        ("1.5 2.5 3.5 17\n", "add a first line"),
        ("1 2 3\n4 5 6 7\n", "line 1 has 3 columns|--columns"),
        ("#DIV/0!,2,3\n4,5,6\n", "line 1: '#DIV/0!' is not a plain number"),
        (CLEAN + "Total,1204.5,2.875,9\n", "looks like no point"),
        ("id,x,y,z,x\n1,2,3,4,5\n", "twice"),
        (CLEAN.replace("007", "#7"), "an id or a comment"),
        ("\0\1\2binary\0" * 9, "not a text file|not the utf"),
    ],
)
def test_an_unclear_list_gets_a_message(text, message, tmp_path):
    (tmp_path / "bad.csv").write_text(text, encoding="utf-8")
    with pytest.raises(cloudreg.CloudregError, match=rf"bad\.csv: .*({message})"):
        read_point_list(tmp_path / "bad.csv")


@pytest.mark.parametrize(
    ("text", "sigmas"),
    [
        ("7,581200.412,934700.118,1110.25,IRON PIN NW", None),
        ("7 581200.412 934700.118 1110.25 KERB 12", None),
        ("7;581200,412;934700,118;1110,25;", None),
        ("7,581200.412,934700.118,1110.25,0.02,0.03", [0.02, 0.02, 0.03]),
        ("7 581200.412 934700.118 1110.25 0.002 0.002 0.004", [0.002, 0.002, 0.004]),
        ("Name,X[m],Y[m],Z[m],Sigma [mm]\n7,581200.412,934700.118,1110.25,2", [0.002] * 3),
        ("Point,Northing,Easting,Elevation\n7,934700.118,581200.412,1110.25", None),
        (
            "*110002+0000000000000007 81..10+0000000581200412 82..10+0000000934700118 "
            "83..16+0000000011102500",
            None,
        ),
    ],
)
def test_surveyors_layouts(text, sigmas, tmp_path):
    (tmp_path / "a.txt").write_text(text)
    listed = read_point_list(tmp_path / "a.txt")
    assert (listed.ids, listed.points.tolist()) == (["7"], [[581200.412, 934700.118, 1110.25]])
    assert listed.sigmas is None if sigmas is None else np.allclose(listed.sigmas, sigmas)


def test_columns_settle_what_a_file_cannot(tmp_path):
    (tmp_path / "a.txt").write_text("1.1 2.5 3.5 17.5")
    listed = read_point_list(tmp_path / "a.txt", "id,y,x,z")
    assert (listed.ids, listed.points.tolist()) == (["1.1"], [[3.5, 2.5, 17.5]])
