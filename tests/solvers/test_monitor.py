"""What the user is told of a long wait, by a clock that the tests move."""

import pytest

from lowrank_perron import eigs_nonneg_lowrank, gallery
from lowrank_perron._solvers import monitor
from lowrank_perron._solvers.monitor import Monitor


@pytest.fixture
def waits(monkeypatch):
    seconds = []
    monkeypatch.setattr(monitor, "thread_time", lambda: sum(seconds))
    return seconds


def test_a_second_route_is_announced_only_if_it_overruns_the_first(waits):
    run = Monitor(9)
    with pytest.warns(UserWarning, match="^The train will take about 40 s"):
        run.announce(40, "The train")
    waits.append(12)
    run.announce(60, "The proof")
    with pytest.warns(UserWarning, match="of 40 s .* too short. The LU will take"):
        run.announce(900, "The LU")


def test_an_overrun_is_told_within_a_step_and_again_as_the_time_doubles(waits):
    run = Monitor(9)
    run.announce(1, "The iteration")
    with run.aside() as inner:
        for wait, text in (70, "^The call has taken 70 s"), (211, "of 140 s .* 281 s"):
            waits.append(wait - 15)
            inner.n_applies += 1
            waits.append(15)
            with pytest.warns(UserWarning, match=text):
                inner.n_applies += 1


def test_a_route_in_factors_corrects_its_forecast(waits):
    with pytest.warns(UserWarning, match="has taken 70 s"):
        eigs_nonneg_lowrank(
            gallery.shortest_queue(40),
            options={"full_size_limit": 0},
            callback=lambda step: waits.append(70 * (step.n_iter == 1)),
        )


def test_a_method_that_gave_no_price_has_none_to_correct(waits, recwarn):
    run = Monitor(9)
    waits.append(1000)
    run.record(0.0, 1.0)
    assert not recwarn
