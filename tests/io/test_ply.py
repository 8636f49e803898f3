import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import cloudreg
from cloudreg.io.formats import write_moved
from tests.support import UTM, moved, yaw_matrix

ENCODINGS = {"ascii": "<", "binary_little_endian": "<", "binary_big_endian": ">"}
TYPES = {"f4": "float", "f8": "double", "u1": "uchar", "u2": "ushort", "i2": "short"}
FACES = [[0, 1, 2], [0, 1, 2, 3], [4, 5, 6], [7, 8, 9], []]
EXTRAS = [
    ("intensity", "u2"),
    *((f"diffuse_{c}", "u1") for c in ("red", "green", "blue")),
    ("tag", "i2"),
]


def layout(coordinate, order="<"):
    fields = [*((a, coordinate) for a in "xyz"), *EXTRAS, *((f"n{a}", "f4") for a in "xyz")]
    return np.dtype([(name, order + kind) for name, kind in fields])


def encode(vertices, encoding, faces_first=False):
    """A mesh of mixed faces, as header, faces and vertices."""
    order = ENCODINGS[encoding]
    declared = [
        f"element vertex {len(vertices)}\n"
        + "".join(
            f"property {TYPES[vertices.dtype[n].str[1:]]} {n}\n" for n in vertices.dtype.names
        ),
        f"element face {len(FACES)}\nproperty list uchar int vertex_indices\n"
        "property float quality\n",
    ]
    body = "".join(declared[:: -1 if faces_first else 1])
    header = f"ply\nformat {encoding} 1.0\ncomment Zürich\n{body}end_header\n".encode()
    if encoding == "ascii":
        rows = "".join(" ".join(map(str, row)) + "\n" for row in vertices).encode()
        return (
            header,
            "".join(" ".join(map(str, [len(f), *f, 1.5])) + "\n" for f in FACES).encode(),
            rows,
        )
    quality = np.array(1.5, order + "f4").tobytes()
    faces = b"".join(bytes([len(f)]) + np.array(f, order + "i4").tobytes() + quality for f in FACES)
    return header, faces, vertices.astype(vertices.dtype.newbyteorder(order)).tobytes()


@pytest.fixture
def vertices(rng):
    vertices = np.zeros(10, layout("f4"))
    for name in vertices.dtype.names:
        vertices[name] = rng.integers(0, 200, 10) / (1024 if name[0] in "xyzn" else 1)
    return vertices


def columns(vertices, *names):
    return np.column_stack([vertices[name] for name in names]).astype(float)


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_a_moved_file_keeps_everything_and_widens_its_floats(encoding, vertices, tmp_path):
    header, faces, rows = encode(vertices, encoding, faces_first=True)
    path, out = tmp_path / "in.PLY", tmp_path / "out.ply"
    path.write_bytes(header + faces + rows)
    cloud = cloudreg.read(path)
    assert_allclose(cloud.points, columns(vertices, *"xyz"), rtol=1e-7)
    assert_allclose(cloud.colors[:, 0] * 255, vertices["diffuse_red"])

    matrix = yaw_matrix(30, UTM) @ np.diag([2, 2, 2, 1])
    write_moved(path, out, matrix)
    start = encode(vertices.astype(layout("f8")), encoding, faces_first=True)[0] + faces
    data = out.read_bytes()
    assert data.startswith(start)
    rest, kind = data[len(start) :], layout("f8", ENCODINGS[encoding])
    written = (
        np.loadtxt(rest.splitlines(), kind) if encoding == "ascii" else np.frombuffer(rest, kind)
    )
    assert_allclose(columns(written, *"xyz"), moved(matrix, cloud.points), atol=1e-8, rtol=0)
    assert_allclose(
        columns(written, "nx", "ny", "nz"), moved(yaw_matrix(30), cloud.normals), rtol=0, atol=1e-7
    )
    for name, _ in EXTRAS:
        assert_array_equal(written[name], vertices[name])


def test_floats_stay_floats_near_the_origin(vertices, tmp_path):
    header, faces, rows = encode(vertices, "binary_little_endian")
    (tmp_path / "in.ply").write_bytes(header + rows + faces)
    assert write_moved(tmp_path / "in.ply", tmp_path / "out.ply", yaw_matrix(30)) == []
    assert (tmp_path / "out.ply").read_bytes().startswith(header)


def test_ascii_floats_keep_their_printed_digits_and_nan_is_counted(tmp_path):
    path = tmp_path / "crlf.ply"
    text = (
        "\ufeffply\nformat ascii 1.0\nelement vertex 2\nproperty list uchar int seen\n"
        "property float X\nproperty float Y\nproperty float Z\nend_header\n"
        "2 7 8 5648349.776 2 3\n\n0 nan 0 0"
    )
    path.write_bytes(text.replace("\n", "\r\n").encode())
    cloud = cloudreg.read(path)
    assert (cloud.points.tolist(), cloud.dropped) == ([[5648349.776, 2, 3]], 1)
    write_moved(path, tmp_path / "out.ply", yaw_matrix(0, (1, 1, 1)))
    assert b"\r\n2 7 8 5648350.776 3.0 4.0\r\n0 nan" in (tmp_path / "out.ply").read_bytes()


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_a_short_body_names_the_file_and_both_counts(encoding, vertices, tmp_path):
    path = tmp_path / "short.ply"
    path.write_bytes(encode(vertices, encoding)[0] + encode(vertices[:7], encoding)[2])
    with pytest.raises(cloudreg.CloudregError, match=r"short\.ply.*declares 10 vertex.* 7"):
        cloudreg.read(path)


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_a_file_cut_anywhere_is_refused(encoding, vertices, tmp_path):
    header, faces, rows = encode(vertices, encoding)
    data, path = header + rows + faces, tmp_path / "cut.ply"
    for length in range(len(data) - 4):  # within its last number, ASCII cannot tell
        path.write_bytes(data[:length])
        with pytest.raises(cloudreg.CloudregError, match=r"cut\.ply"):
            cloudreg.read(path)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (b"vertex 10", b"vertex 99999999999999", "truncated"),
        (b"face 5", b"face 4", "more data than its header"),
        (b"float x", b"float q", "x, y and z"),
        (b"float x", b"real x", "header line 5"),
        (b"comment", b"comment " + b"." * (1 << 20), "limit"),
        (b"ply\n", b"solid\n", "not a PLY"),
    ],
    ids=lambda value: repr(value[:12]),
)
def test_a_wrong_header_is_named(old, new, message, vertices, tmp_path):
    header, faces, rows = encode(vertices, "binary_big_endian")
    (tmp_path / "bad.ply").write_bytes(header.replace(old, new, 1) + rows + faces)
    with pytest.raises(cloudreg.CloudregError, match=message):
        cloudreg.read(tmp_path / "bad.ply")
