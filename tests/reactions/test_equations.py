"""A name for nothing is never silently a species."""

import pytest

from lowrank_perron import reaction_network

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def mean(nothing, initial):
    network = reaction_network(
        [(f"{nothing} -> X", 10), (f"X -> {nothing}", 1)], initial
    )
    return network.stationary_distribution().mean("X")


@pytest.mark.parametrize("sign", ["0", "∅", "Ø", "ø", "⌀", "{}"])
def test_signs_for_the_empty_set(sign):
    assert mean(sign, {"X": 5}) == pytest.approx(10)
    assert mean(sign, None) == pytest.approx(10)


@pytest.mark.parametrize("word", ["null", "NULL", "None", "nil", "EmptySet", "2 Ø"])
def test_words_for_the_empty_set_are_refused(word):
    with pytest.raises(ValueError, match="If that means nothing, write 0"):
        mean(word, {"X": 5})


@pytest.mark.parametrize("word", ["empty", "Φ", "phi", "source"])
def test_words_that_may_be_species_draw_a_warning(word):
    with pytest.warns(UserWarning, match="It was taken for a species"):
        assert mean(word, {"X": 5}) == pytest.approx(50 / 11)


@pytest.mark.parametrize("name", ["Ø", "null", "empty"])
def test_a_name_with_a_count_is_a_species(name):
    assert mean(name, {"X": 5, name: 0}) == pytest.approx(50 / 11)
