"""Adjustment in steps (Molenaar 1980, section 3): a free block, and then its connection."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from cloudreg.geodesy import differential
from cloudreg.geodesy.molenaar.datum import Field, as_points, defect, symmetric
from cloudreg.geodesy.partial import fit_partial, second_answer_note
from cloudreg.geodesy.quality import GlobalTest, Quality, assess
from cloudreg_kernels.core.errors import CloudregError
from cloudreg_kernels.core.models import Model, model_named
from cloudreg_kernels.core.transforms import Similarity

_ITERATIONS = 3


class LooseDatum(CloudregError):
    """The common points do not place the block."""


@dataclass(frozen=True, eq=False)
class Connection:
    """The result of `connect`.

    Attributes:
        field: The block's points in the control's frame, and then the control's other points.
        test: The global test of the misclosures, against both covariances.
        ids: The points that the block and the control have in common.
        quality: The test of each of those points' misclosures.
    """

    field: Field
    test: GlobalTest
    ids: list[str]
    quality: Quality


def connect(
    block: Field, control: Field, *, model: str = "similarity", pseudo: bool = False
) -> Connection:
    """Connect a freely adjusted block to control: the second step of an adjustment in steps.

    Args:
        block: In any frame, and on any base.
        control: Its covariance may be zero, singular, or a criterion matrix.
        model: What the block's own observations leave free.
        pseudo: Leave the control as it is, and give the covariance that this result really has.

    Returns:
        The joint field, and the tests of the misclosures.

    Raises:
        CloudregError: The fields differ in their axes, or the common points do not place the block.

    Examples:
        >>> import numpy as np
        >>> from cloudreg import geodesy
        >>> block = geodesy.Field(["A", "B", "C"], [0.0, 2.0, 5.0], 1e-6 * np.eye(3))
        >>> control = geodesy.Field(["A", "B"], [100.0, 102.0], np.zeros((2, 2)))
        >>> geodesy.connect(block, control).field.coordinates.ravel().round(6)
        array([100., 102., 105.])
    """
    d, free = as_points(block.coordinates).shape[1], model_named(model)
    if control.coordinates.shape[1] != d:
        raise CloudregError("the block and the control must have the same number of axes")
    known = dict(zip(control.ids, np.isfinite(control.coordinates).any(1)))
    common = [name for name in block.ids if known.get(name)]
    given = control.coordinates[control.rows(common)]
    block, measured = _placed(block, common, given, free), np.isfinite(given)
    ours, theirs = (_places(field, common)[measured] for field in (block, control))

    for last in reversed(range(_ITERATIONS)):
        misclosures = given[measured] - block.coordinates.ravel()[ours]
        covariance = (
            block.covariance[np.ix_(ours, ours)] + control.covariance[np.ix_(theirs, theirs)]
        )
        g = defect(block.coordinates, free).reshape(block.coordinates.size, -1)
        # The conditions are those on the misclosures that no change of datum alters.
        conditions = linalg.null_space(g[ours].T)
        try:
            root = np.linalg.cholesky(conditions.T @ covariance @ conditions)
        except np.linalg.LinAlgError as error:
            raise CloudregError(
                "the block and the control together have no precision to share"
            ) from error
        whitener = np.linalg.solve(root, conditions.T)
        weights = whitener.T @ whitener
        datum = g @ np.linalg.pinv(g[ours]) @ (np.eye(len(ours)) - covariance @ weights)
        if last:  # as a finite transform, so that what is left of it is of no second order
            shifted = block.coordinates + (datum @ misclosures).reshape(-1, d)
            block = _onto(block, shifted, free)

    gains = block.covariance[:, ours] @ weights + datum, -control.covariance[:, theirs] @ weights
    field = _joined(block, control, (ours, theirs), gains, misclosures, pseudo)
    test = GlobalTest(float(np.sum((whitener @ misclosures) ** 2)), len(whitener), True)
    residuals = np.full(given.shape, np.nan)
    residuals[measured] = covariance @ weights @ misclosures
    return Connection(
        field, test, common, _quality(residuals, weights @ misclosures, weights, covariance, test)
    )


def deformation_test(
    block: Field, control: Field, interior: Sequence[str], *, model: str = "similarity"
) -> GlobalTest:
    """Test a block for deformation, by what its interior control adds to that on its perimeter.

    This is section 3.1 of Molenaar (1980).

    Args:
        block: A freely adjusted block.
        control: All the control, on the perimeter and inside.
        interior: The ids of the control points inside.
        model: What the block's own observations leave free.

    Returns:
        The test of the added misclosures. It has `failed` if the block is deformed.

    Raises:
        CloudregError: An id is unknown, or the perimeter's control does not place the block.

    Examples:
        >>> import numpy as np
        >>> from cloudreg import geodesy
        >>> block = geodesy.Field(["A", "B", "C"], [0.0, 2.05, 5.0], 1e-6 * np.eye(3))
        >>> control = geodesy.Field(["A", "B", "C"], [100.0, 102.0, 105.0], np.zeros((3, 3)))
        >>> geodesy.deformation_test(block, control, ["B"]).failed
        True
    """
    inside = set(control.only(interior).ids)
    perimeter = control.only([name for name in control.ids if name not in inside])
    first, both = (connect(block, points, model=model).test for points in (perimeter, control))
    return GlobalTest(
        max(both.squares - first.squares, 0), both.redundancy - first.redundancy, True
    )


def adjust_strips(
    strips: Sequence[Field], control: Field | None = None, *, model: str = "similarity"
) -> list[Connection]:
    """Connect each freely adjusted strip to all before it, as in section 3.2 of Molenaar (1980).

    Args:
        strips: In the order of their connection.
        control: It is connected first. If it does not fix the first strip, it comes last instead.
        model: What each strip's own observations leave free.

    Returns:
        A connection for each step. The field of the last one holds all the points.

    Raises:
        CloudregError: There is nothing to connect, or a strip shares too few points with the rest.

    Examples:
        >>> import numpy as np
        >>> from cloudreg import geodesy
        >>> first = geodesy.Field(["A", "B", "C"], [1.0, 2.0, 5.0], 1e-6 * np.eye(3))
        >>> second = geodesy.Field(["B", "C", "D"], [0.0, 3.0, 4.0], 1e-6 * np.eye(3))
        >>> geodesy.adjust_strips([first, second])[-1].field.only(["D"]).coordinates.round(6)
        array([[6.]])
    """
    if len(strips) + (control is not None) < 2:
        raise CloudregError("there must be two strips, or one and control")
    steps, system = [], strips[0]
    if control is not None:
        try:
            steps.append(connect(system, control, model=model))
            system, control = steps[0].field, None
        except LooseDatum:
            pass
    for number, strip in enumerate(strips[1:], 2):
        try:
            steps.append(connect(strip, system, model=model))
        except LooseDatum as error:
            raise LooseDatum(f"strip {number}: {error}") from error
        system = steps[-1].field
    return steps if control is None else [*steps, connect(system, control, model=model)]


def _places(field: Field, ids: Sequence[str]) -> np.ndarray:
    return np.arange(field.coordinates.size).reshape(field.coordinates.shape)[field.rows(ids)]


def _in_space(points: np.ndarray, model: Model) -> tuple[np.ndarray, Model]:
    d = points.shape[1]
    return np.pad(points, ((0, 0), (0, 3 - d))), Model(
        model.tilts and d == 3, model.turns and d > 1, model.scales and d > 1
    )


def _placed(block: Field, common: list[str], given: np.ndarray, model: Model) -> Field:
    """The block, moved roughly into the control's frame by a fit of the common points."""
    source, free = _in_space(block.coordinates, model)
    answers = (
        fit_partial(source[block.rows(common)], _in_space(given, model)[0], free)
        if common
        else None
    )
    if answers is None:
        raise LooseDatum(f"the {len(common)} common points do not fix the block's datum")
    if (rival := second_answer_note(answers)) and not rival[1]:
        raise LooseDatum("the common points allow two places for the block; add one")
    return _moved(block, answers.best.scale * answers.best.rotation, answers.best.apply(source))


def _onto(block: Field, shifted: np.ndarray, model: Model) -> Field:
    """The block, moved by the finite transform that best matches the differential shift of its
    points.
    """
    (source, free), target = _in_space(block.coordinates, model), _in_space(shifted, model)[0]
    mean = source.mean(0)
    rows = differential.design(source - mean, free).reshape(source.size, -1)
    step = np.linalg.lstsq(rows, (target - source).ravel())[0]
    t = differential.stepped(Similarity(1.0, np.eye(3), mean), step, free)
    return _moved(block, t.scale * t.rotation, t.apply(source - mean))


def _moved(block: Field, linear: np.ndarray, points: np.ndarray) -> Field:
    n, d = block.coordinates.shape
    a = linear[:d, :d]
    turned = np.einsum(
        "ij,mjnk,lk->minl", a, block.covariance.reshape(n, d, n, d), a, optimize=True
    )
    return replace(
        block, coordinates=points[:, :d], covariance=symmetric(turned.reshape(n * d, -1))
    )


def _joined(
    block: Field,
    control: Field,
    common: tuple[np.ndarray, np.ndarray],
    gains: tuple[np.ndarray, np.ndarray],
    misclosures: np.ndarray,
    pseudo: bool,
) -> Field:
    """The adjusted field: each given coordinate plus its gain times the misclosures."""
    size, own = block.coordinates.size, set(block.ids)
    others = [name for name in control.ids if name not in own]
    picks = np.r_[np.arange(size), size + _places(control, others).ravel()]
    picks[common[0]] = size + common[1]
    gain = np.vstack([gains[0], gains[1] * (not pseudo)])[picks]
    values = (
        np.r_[block.coordinates.ravel(), control.coordinates.ravel()][picks] + gain @ misclosures
    )

    both = linalg.block_diag(block.covariance, control.covariance)
    with_misclosures = both[:, size + common[1]] - both[:, common[0]]
    among = with_misclosures[size + common[1]] - with_misclosures[common[0]]
    mixed = with_misclosures[picks] @ gain.T
    covariance = both[np.ix_(picks, picks)] + mixed + mixed.T + gain @ among @ gain.T
    return Field(
        [*block.ids, *others], values.reshape(-1, block.coordinates.shape[1]), symmetric(covariance)
    )


def _quality(
    residuals: np.ndarray,
    weighted: np.ndarray,
    weights: np.ndarray,
    covariance: np.ndarray,
    test: GlobalTest,
) -> Quality:
    measured = np.isfinite(residuals)
    numbers = np.where(measured, np.cumsum(measured).reshape(measured.shape) - 1, -1)
    blocks = [
        np.pad(m, (0, 1))[numbers[:, :, None], numbers[:, None, :]] for m in (weights, covariance)
    ]
    scale = np.full(measured.shape, np.diag(weights).max() or 1.0)
    found = assess(
        residuals, np.append(weighted, 0)[numbers], blocks[0], blocks[1], scale, overall=test
    )
    # Between correlated points these three depend on the base, and mean nothing.
    nothing = np.full(measured.shape, np.nan)
    return replace(found, redundancy=nothing, effect=nothing, effect_ratio=nothing)
