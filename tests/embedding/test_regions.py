import numpy as np
import pytest

import pwsurrogate as pws
from tests.embedding.hosts import HOSTS, Gurobi, Highs
from tests.factories import region_points, region_surrogate, regions

REGIONS = regions()
pytestmark = pytest.mark.filterwarnings("error::pwsurrogate.SurrogateWarning")


@pytest.mark.parametrize("name", REGIONS)
@pytest.mark.parametrize(
    ("make_host", "formulation", "degree"),
    [*((host, "auto", 1) for host in HOSTS), (Highs, "bigm", 1), (Gurobi, "auto", 2)],
)
def test_the_optimum_is_the_regions(name, make_host, formulation, degree):
    region, host = REGIONS[name], make_host()
    s = region_surrogate(region, leaves=6, degree=degree)
    link = pws.embed(s, host.model, x := host.variables(s.domain), formulation=formulation)
    points = region_points(region, 4000)
    for sign in (1, -1):
        found = sign * host.optimum(link.outputs[0] + 0.5 * x[0], sign)
        at, y = link.solution()
        assert region.contains(at)
        assert s(at) == pytest.approx(y, abs=1e-4)
        assert found <= (sign * (s(points)[:, 0] + 0.5 * points[:, 0])).min() + 1e-5


@pytest.mark.parametrize("name", REGIONS)
def test_constants_and_narrow_bounds_in_a_region(name):
    region, host = REGIONS[name], Highs()
    s, points = region_surrogate(region), region_points(region, 4)
    single = points[0].astype(np.float32).tolist()
    free = host.variable(s.domain.low[0], s.domain.high[0])
    narrow = np.clip([points[3] - 1e-7, points[3] + 1e-7], s.domain.low, s.domain.high).T
    pinned = host.variables(zip(points[2], points[2], strict=True))
    link = pws.embed(
        s, host.model, [single, [free, *points[1, 1:]], pinned, host.variables(narrow)]
    )
    host.require(free == points[1, 0])
    for sign in (1, -1):
        host.optimum(link.outputs.sum(), sign)
        assert link.solution()[1] == pytest.approx(s(points), abs=1e-4)


def test_an_equality_confines_the_variables():
    host, s = Highs(), region_surrogate(REGIONS["fractions"])
    pws.embed(s, host.model, x := host.variables(s.domain))
    assert [host.optimum(sum(x), sign) for sign in (1, -1)] == pytest.approx([1, 1])


def test_bounds_that_miss_the_region_are_an_error():
    host, s = Highs(), region_surrogate(REGIONS["corner"])
    with pytest.raises(pws.DomainError, match=r"rule out x0 \+ x1 <= 2\.5"):
        pws.embed(s, host.model, [host.variable(1.9, 2), 0.9])
    wedge = pws.Region([(0, 1), (0, 1)], [[1, 1], [1, -1]], [1, 0])
    with pytest.raises(pws.DomainError, match="no point within the bounds"):
        pws.embed(region_surrogate(wedge), host.model, host.variables([(0.7, 1), (0, 1)]))
    assert host.size() == (3, 0)
