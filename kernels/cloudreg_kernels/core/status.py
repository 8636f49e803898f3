"""How each problem of a batch ended."""

import enum
from typing import Any


class Status(enum.IntEnum):
    """How one problem of a batch ended.

    OK, COLLINEAR, NOT_CONVERGED and NEAR_POLE come with the best transform found, and the others
    with NaN.

    Attributes:
        OK: The problem is solved.
        TOO_FEW_POINTS: Fewer points have a positive weight than the model needs.
        NOT_FINITE: A point that counts holds NaN or infinity, or a weight is negative.
        COINCIDENT: All the points of one set are the same point.
        COLLINEAR: The points leave a rotation free.
        SINGULAR: This method cannot solve the problem.
        NO_CONSENSUS: No more matches agree than chance would give.
        NOT_CONVERGED: The limit of iterations or samples came first.
        NEAR_POLE: The conformal map has its pole in or near the points.
    """

    OK = 0
    TOO_FEW_POINTS = 1
    NOT_FINITE = 2
    COINCIDENT = 3
    COLLINEAR = 4
    SINGULAR = 5
    NO_CONSENSUS = 6
    NOT_CONVERGED = 7
    NEAR_POLE = 8


def has_transform(status: Any) -> Any:
    """Whether each status comes with a transform, and not with NaN."""
    return (
        (status == Status.OK.value)
        | (status == Status.COLLINEAR.value)
        | (status >= Status.NOT_CONVERGED.value)
    )
