"""The search for a threshold, on curves that are known."""

import math

import numpy as np
import pytest
from scipy.special import ndtr

from pcsg_jax.study.analysis.search import Domain, ThresholdSearch
from tests.study.analysis.curves import COVERAGE_CASES, CURVES, plan_coverage, searched


@pytest.fixture
def random():
    return np.random.default_rng(0)


def rising(value):
    return ndtr(math.log(value / 100) / 0.2)


@pytest.mark.slow
@pytest.mark.long
@pytest.mark.parametrize(("name", "target", "precision"), COVERAGE_CASES)
def test_intervals_cover_a_known_curve(name, target, precision):
    assert plan_coverage(CURVES[name], target, precision, 400)[0] >= 0.93


@pytest.mark.parametrize(("name", "target"), [("probit", 0.5), ("capped at 0.98", 0.95)])
def test_most_of_a_few_intervals_cover_a_known_curve(name, target):
    assert plan_coverage(CURVES[name], target, 0.1, 100)[0] >= 0.9


def test_a_finer_search_begins_with_all_of_a_coarser_one():
    def asked(precision):
        values = []
        search = searched(
            lambda v: values.append(v) or rising(v), np.random.default_rng(1), 0.5, precision
        )
        assert search.found.high - search.found.low <= 2 * precision * search.found.value
        return values

    coarse, fine = asked(0.1), asked(0.01)
    assert len(coarse) < len(fine) and fine[: len(coarse)] == coarse


def test_a_step_is_found_between_two_whole_numbers(random):
    assert searched(lambda t: 1.0 * (t >= 469), random, precision=1e-4).found[:4] == (
        "jump", 468.5, 468, 469
    )  # fmt: skip
    found = searched(
        lambda s: 1.0 * (s < 7.3), random, 0.5, 1e-3, rises=False, is_whole=False
    ).found
    assert found.status == "ok" and 7.28 < found.low < 7.3 <= found.high < 7.32


def test_nothing_is_extrapolated(random):
    for share, status, bounds in [
        (lambda t: 0.8 * rising(t), "out_of_reach", (8192, math.nan)),
        (lambda t: t / 10_000, "out_of_reach", (8192, math.nan)),
        (lambda t: 1.0, "always_reached", (math.nan, 1)),
    ]:
        found = searched(share, random).found
        assert found.status == status
        np.testing.assert_equal(found[1:4], (math.nan, *bounds))


def test_a_search_stays_among_the_values_that_are_admitted(random):
    search = searched(rising, random, admits=lambda t: t <= 77)
    assert (search.found.status, search.found.low) == ("out_of_reach", 77)
    assert max(point.value for point in search.points) == 77


@pytest.mark.parametrize("start", [3, 400])
def test_a_method_may_stop_applying_before_or_after_its_crossing(random, start):
    def until(limit):
        return searched(
            lambda k: None if k > limit else 1 - rising(k), random, 0.5, start=start, rises=False
        ).found

    assert (until(85).status, until(85).low) == ("not_applicable", 85)
    assert math.isnan(until(85).value)
    assert (until(110).status, until(110).value) == ("ok", pytest.approx(100, rel=0.04))
    assert (until(0).status, math.isnan(until(0).low)) == ("not_applicable", True)


@pytest.mark.parametrize("rises", [True, None])
@pytest.mark.parametrize("start", [20, 150, 900])
def test_a_hump_is_reported_with_its_first_crossing(random, start, rises):
    found = searched(
        lambda t: rising(t) * (1 - rising(t / 3)), random, 0.5, start=start, rises=rises
    ).found
    assert (found.status, found.value) == ("not_monotone", pytest.approx(100, rel=0.04))


@pytest.mark.parametrize("share", [rising, lambda value: 1 - rising(value)])
def test_the_direction_is_found_where_it_is_unknown(random, share):
    found = searched(share, random, 0.5, start=2, rises=None, is_whole=False).found
    assert (found.status, found.value) == ("ok", pytest.approx(100, rel=0.04))


@pytest.mark.parametrize("seed", range(40))
def test_any_curve_ends_the_search_within_its_domain_and_its_fits(seed):
    """Even one that is flat at the target, ragged, or has holes where the method does not apply."""
    random = np.random.default_rng(seed)
    target, is_whole = random.choice([0.05, 0.5, 0.95]), bool(seed % 2)
    knots = random.choice([0, target, 1, random.random()], random.integers(2, 6))
    hole = np.sort(random.uniform(1, 40, 2)) * (seed % 3 == 0)
    rises = [True, False, None][seed // 3 % 3]
    search = ThresholdSearch(Domain(1, 40, is_whole), [7], rises, target, 0.02, 5000)
    for wanted in search.rounds():
        for value, count in wanted.items():
            assert 1 <= value <= 40 and count.bit_count() == 1 and (value % 1 == 0 or not is_whole)
            applies = not hole[0] < value < hole[1]
            share = applies * np.interp(value, np.linspace(1, 40, len(knots)), knots)
            search.add(value, count, random.binomial(count, share), count * (not applies))
        assert search.fits < 20_000
    known = [end for end in (search.found.low, search.found.value, search.found.high) if end > 0]
    assert known == sorted(known) and all(1 <= end <= 40 for end in known)
    assert search.found.status != "ok" or len(known) == 3
