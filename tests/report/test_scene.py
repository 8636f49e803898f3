"""Storeys, as they are found from the stations' floors."""

import numpy as np
import pytest

from cloudreg import Similarity
from cloudreg.registration.station.reading.scan import open_scan
from cloudreg.registration.station.station import prepare
from cloudreg.registration.work import Work
from cloudreg.report.survey.scene import Scene
from tests.support import room, scans_of


@pytest.mark.parametrize(
    ("places", "storeys"),
    [
        pytest.param([(0, 3), (0, 0), (1, 3), (1, 0), (0, 6)], [[1, 3], [0, 2], [4]], id="a house"),
        pytest.param(
            [(0, 0), (1, 0), (0, 1), (0, 2.1), (0, 3), (1, 3)], [[0, 1, 2], [3, 4, 5]], id="stairs"
        ),
        pytest.param([(0, 0), (12, 1.5), (24, 3), (36, 4.5)], [[0, 1, 2, 3]], id="terraces"),
    ],
)
def test_a_storey_is_a_floor_that_lies_over_another(places, storeys):
    [cloud], _ = scans_of(room(6, 5), [(0.3, 0.2)])
    station = prepare(open_scan("scan", cloud), 1.0)
    poses = [Similarity(1.0, np.eye(3), np.array([x, 0, z])) for x, z in places]
    assert (
        Scene(
            [station] * len(poses), dict(enumerate(poses)), poses[0], 1.0, Work(), np.zeros(7)
        ).storeys
        == storeys
    )
