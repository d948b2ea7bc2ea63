import numpy as np
import pytest

from jaxcache.errors import InputError
from jaxcache.model.utility import Custom, Exponential, Log, Mixed, Power, Step, Table
from jaxcache.model.welfare import welfare
from jaxcache.theory.reaction import reaction

COUNTS = np.arange(1.0, 200)
RATES = 0.05 * 50 / COUNTS


@pytest.mark.parametrize(
    ("utility", "expected"),
    [
        (Step(10), 10 * RATES * np.exp(-10 * RATES)),
        (Step(200), 200 * RATES * np.exp(-200 * RATES)),
        (Exponential(0.1), 1 / (2 + 0.1 / RATES + RATES / 0.1)),
        (Power(-2), 6 / RATES**3),
        (Custom(lambda t: -t), 1 / RATES),
    ],
)
def test_dedicated_form_is_table_1(impatience, utility, expected):
    np.testing.assert_allclose(reaction(impatience(utility), COUNTS), [[expected]], rtol=1e-6)


def test_log_leaves_one_copy_a_request(dedicated):
    np.testing.assert_allclose(reaction(dedicated(Log()), [0, 1, 7], "p2p"), [[[0, 1, 1]]])


@pytest.mark.parametrize(
    ("utility", "changes"),
    [
        (Step(3), {}),
        (Step(3), {"slot": 0.7, "infrastructure_rate": 0.1}),
        (Table([1, 5, 5], [1, 0.5, 0]), {"infrastructure_rate": 0.1}),
        (Power(0.5), {"slot": 2}),
    ],
)
def test_p2p_form_is_copies_times_their_marginal_welfare(impatience, utility, changes):
    network, shares = impatience(utility, cache=50, **changes), 1 / np.array([1.1, 5, 80])
    slopes = [(welfare(network, share + 1e-6) - welfare(network, share - 1e-6)) / 2e-6 for share in shares]
    np.testing.assert_allclose(reaction(network, 1 / shares, "p2p")[0, 0], shares * slopes, rtol=1e-6)


def test_each_class_and_item_has_its_own(communities):
    table = reaction(communities(utility=Mixed([Exponential(0.5), Step(2)], [0] * 19 + [1])), COUNTS)
    meeting = (60 * 0.004 + 39 * 0.04) / 99 * 100 / COUNTS
    np.testing.assert_allclose(table[1, 0], meeting * 0.5 / (0.05 + meeting + 0.5) ** 2)
    np.testing.assert_allclose(table[1, 19], meeting * 2 * np.exp(-2 * (0.05 + meeting)))


@pytest.mark.parametrize("form", ["dedicated", "p2p"])
def test_a_long_deadline_keeps_its_shape(impatience, form):
    psi = reaction(impatience(Step(20_000)), COUNTS, form)[0, 0]
    assert np.isfinite(psi).all()
    assert np.log(psi[49] / psi[48]) == pytest.approx(1000 / 49 + np.log(49 / 50), abs=1e-3)


def test_nodes_that_meet_nobody_leave_none(impatience):
    assert not reaction(impatience(Step(1), contact_rate=0), COUNTS, "p2p").any()


def test_bad_input(impatience):
    with pytest.raises(InputError, match="did you mean 'p2p'"):
        reaction(impatience(Step(1)), COUNTS, "P2p")
    with pytest.raises(InputError, match="not negative"):
        reaction(impatience(Step(1)), [-1])
