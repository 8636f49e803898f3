"""Kept work comes back as it was, or is done again."""

from typing import NamedTuple

import numpy as np
import pytest

from cloudreg import Similarity
from cloudreg.io.saved import store
from cloudreg.io.saved.archive import Flat
from cloudreg.io.saved.store import Store


class Kept(NamedTuple):
    pose: Similarity
    table: np.ndarray
    more: list


def kept():
    table = np.zeros((100_000, 3), np.complex64)
    table[:50_000:7] = 1 + 2j
    more = [np.nan, None, "Süd", (True, 3), np.float32(0.1), np.empty((0, 3)), np.eye(3).T[:2]]
    return Kept(Similarity.identity(), table, more)


def run(folder, inputs=("a", 1)):
    """The results, how many had to be computed, and the notes."""
    opened, calls = Store(folder, [Kept, Similarity]), []
    large = opened.remembered(["large", inputs], lambda: calls.append(1) or kept())
    small = opened.remembered(["small", inputs], lambda: calls.append(1) or 7.5)
    return (large, small), len(calls), opened.save()


def test_results_come_back_with_their_types_and_every_digit(tmp_path):
    assert run(tmp_path)[1:] == (2, [])
    (found, small), calls, notes = run(tmp_path)
    assert (small, calls, notes) == (7.5, 0, [])
    assert repr(found) == repr(kept()) and np.array_equal(found.table, kept().table)


def test_other_inputs_or_another_version_find_nothing_and_the_old_work_goes(tmp_path, monkeypatch):
    (tmp_path / "notes.zip").write_text("the user's")
    for inputs in (
        ("a", 1),
        ("a", 2),
        ("a", np.zeros(2)),
        ("a", np.zeros(3)),
        ("a", np.zeros(3, int)),
    ):
        assert run(tmp_path, inputs)[1] == 2
    monkeypatch.setattr(store, "__version__", "9.9")
    assert run(tmp_path, inputs)[1] == 2
    assert len(list(tmp_path.iterdir())) == 3 and (tmp_path / "notes.zip").exists()


@pytest.mark.parametrize(
    "damage",
    [lambda x: b"", lambda x: x[: len(x) // 2], lambda x: x[:63] + bytes([x[63] ^ 1]) + x[64:]],
    ids=["emptied", "cut", "one bit"],
)
def test_a_damaged_store_is_rebuilt(damage, tmp_path):
    run(tmp_path)
    for path in tmp_path.iterdir():
        path.write_bytes(damage(path.read_bytes()))
    (found, _), calls, [note] = run(tmp_path)
    assert calls == 2 and "damaged" in note and np.array_equal(found.table, kept().table)
    assert run(tmp_path)[1:] == (0, [])


@pytest.mark.parametrize(
    "tree",
    [["Popen", "ls"], ["array", "O", [1], False, [0]], ["array", "f8", [99999, 99999], False, []]],
)
def test_it_holds_nothing_but_numbers_and_known_records(tree, tmp_path):
    with pytest.raises((KeyError, ValueError)):
        Flat(tree).value({})
    run(tmp_path)
    with (tmp_path / "small.npz").open("rb") as stream:
        [key] = Flat.load(stream).tree
    (tmp_path / "small.npz").write_bytes(Flat({key: tree}).as_bytes())
    (_, small), calls, _ = run(tmp_path)
    assert (small, calls) == (7.5, 1)


def test_a_store_that_cannot_be_written_costs_only_a_note(tmp_path):
    (tmp_path / "file").write_text("in the way")
    _, calls, [note] = run(tmp_path / "file")
    assert calls == 2 and "not kept" in note
