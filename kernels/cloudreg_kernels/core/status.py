"""How each problem of a batch ended."""

import enum
from typing import Any


class Status(enum.IntEnum):
    """COLLINEAR, NOT_CONVERGED and NEAR_POLE come with the best transform found, not with NaN."""

    OK = 0
    TOO_FEW_POINTS = 1  # fewer points of positive weight than the model needs
    NOT_FINITE = 2  # NaN or infinity at a point that counts, or a negative weight
    COINCIDENT = 3  # all the points of one set are the same point
    COLLINEAR = 4  # the points leave a rotation free
    SINGULAR = 5  # this method cannot solve it
    NO_CONSENSUS = 6  # no more matches agree than chance would give
    NOT_CONVERGED = 7  # the limit of iterations or samples came first
    NEAR_POLE = 8  # the conformal map has its pole in or near the data


def has_transform(status: Any) -> Any:
    """Where an array of statuses comes with a transform."""
    return (
        (status == Status.OK.value)
        | (status == Status.COLLINEAR.value)
        | (status >= Status.NOT_CONVERGED.value)
    )
