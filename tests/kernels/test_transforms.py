import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from cloudreg import CloudregError, Similarity
from tests.support import UTM, planted, yaw_matrix


def test_matrices_act_on_column_vectors():
    t = Similarity(1.0, yaw_matrix(90)[:3, :3], [1, 2, 3])
    assert_allclose(t.apply([1, 0, 0]), [1, 3, 3])
    assert_allclose(t.matrix @ [1, 0, 0, 1], [1, 3, 3, 1])


@pytest.mark.parametrize("convert", [np.asarray, jnp.asarray])
def test_the_group_laws_match_the_matrices(convert, rng, x64):
    a, b = (jax.tree.map(convert, planted(rng, count)) for count in (5, 1))
    points = convert(rng.normal(size=(4, 1, 7, 3)))
    assert_allclose((a @ b).matrix, np.asarray(a.matrix) @ np.asarray(b.matrix), atol=1e-13)
    assert_allclose(a.inverse().matrix, np.linalg.inv(a.matrix), atol=1e-13)
    assert_allclose((a @ b).apply(points), a.apply(b.apply(points)), atol=1e-13)
    assert type((a @ b).apply(points)) is type(points)


def test_numpy_transforms_stay_in_float64_with_x64_off(rng):
    t = planted(rng, 3)
    assert_allclose(
        t.inverse().apply(t.apply(UTM[None])), np.tile(UTM, (3, 1, 1)), atol=1e-8, rtol=0
    )


def test_it_passes_through_jit_and_vmap(rng):
    t = planted(rng, 4)
    found = jax.jit(jax.vmap(lambda one: one.inverse()))(t)
    assert_allclose(found.matrix, t.inverse().matrix, atol=1e-4)


def test_a_far_translation_is_not_narrowed_in_silence():
    far = Similarity(1.0, np.eye(3), UTM + 0.123)
    with pytest.raises(CloudregError, match="translation would be rounded"):
        far.apply(jnp.zeros((4, 3)))


@pytest.mark.parametrize("shape", [(4, 2), (2, 4, 3)])
def test_wrong_shapes_are_refused(shape, rng):
    with pytest.raises(CloudregError):
        planted(rng, 3).apply(np.zeros(shape))


@pytest.mark.parametrize("convert", [np.asarray, jnp.asarray])
def test_from_matrix_undoes_matrix(convert, rng, x64):
    truth = planted(rng, 6)
    found = Similarity.from_matrix(convert(truth.matrix.reshape(2, 3, 4, 4)))
    assert isinstance(found.scale, type(convert(1.0)))
    for ours, theirs in zip(vars(found).values(), vars(truth).values()):
        assert_allclose(ours.reshape(theirs.shape), theirs, rtol=0, atol=1e-14)


def test_a_typed_matrix_gets_the_nearest_rotation():
    typed = yaw_matrix(33, UTM).round(3)
    u, _, vt = np.linalg.svd(typed[:3, :3])
    assert_allclose(Similarity.from_matrix(typed).rotation, u @ vt, rtol=0, atol=1e-15)


@pytest.mark.parametrize(
    "matrix", [np.diag([1, 1, -1, 1]), np.diag([1, 1, 2, 1]), yaw_matrix(9, (1, 2, 3)).T]
)
def test_a_matrix_that_is_no_similarity_is_refused_or_nan_under_jit(matrix):
    with pytest.raises(CloudregError, match="shears, mirrors or is transposed"):
        Similarity.from_matrix(matrix)
    found = jax.jit(Similarity.from_matrix)(jnp.array([matrix, np.eye(4)]))
    assert np.isnan(found[0].matrix[:3]).all() and (found[1].matrix == np.eye(4)).all()


@pytest.mark.parametrize("convert", [np.asarray, jnp.asarray])
@pytest.mark.parametrize(
    "index", [1, -1, np.s_[:, 1:], np.s_[..., 0], np.s_[None, 1], np.array([True, False]), (0, 2)]
)
def test_an_index_picks_as_from_an_array_of_the_batchs_shape(index, convert, rng, x64):
    some = planted(rng, 3)
    both = Similarity(*map(convert, (np.array([[1.0], [2]]), some.rotation, some.translation)))
    numbers = np.arange(6).reshape(2, 3)[index]
    assert_allclose(both[index].matrix, np.reshape(both.matrix, (6, 4, 4))[numbers])
    assert [one.scale.shape for one in both] == [(3,), (3,)]


def test_the_identity_changes_nothing(rng):
    some = planted(rng, 3)
    assert_allclose((Similarity.identity() @ some @ Similarity.identity()).matrix, some.matrix)
    with pytest.raises(IndexError):
        Similarity.identity()[0]
