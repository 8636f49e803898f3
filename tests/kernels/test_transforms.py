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
