import pytest

from rlc_proto.numbers import numbers_digest, numbers_in


@pytest.mark.parametrize(
    ("question", "numbers"),
    [
        ("Ada has 14 pears, and eats 6.", "14 6"),
        ("Forty-eight people, twenty one dogs and SEVENTEEN cats", "48 21 17"),
        ("Which one of the two is someone's?", "2"),
        ("$1,250.50 or .5 or 3,4", "1250.50 .5 3 4"),
        ("What is 3 \u00d7 (4 \u2212 1)?", "3 * 4 - 1"),
        ("It was -5 on a well-known day", "- 5"),
        ("two hundred, half a dozen, twice", "2 hundred half dozen twice"),
        ("\uff14\uff12 \u0664\u0662 \u4e09\u4e2a \u00bd", "42 42 \u4e09 1 / 2"),
        ("Où est le café ?", ""),
    ],
)
def test_numbers_are_found_in_their_order(question, numbers):
    assert " ".join(numbers_in(question)) == numbers


def test_a_digest_holds_through_rewording_and_not_through_other_numbers():
    own = numbers_digest("Ada has 45 pears and eats 6.")
    assert own == numbers_digest("Of her forty-five pears, six get eaten.")
    others = ["has 54 and eats 6", "has 6 and eats 45", "has 45 and eats 6, then 6", "has 4.5 and eats 6", "has none"]
    assert len({own, 0, *map(numbers_digest, others)}) == 7


def test_stored_digests_keep_their_values():
    assert (numbers_digest("14 and 6"), numbers_digest("none")) == (18156518335682059825, 1449310910991872227)
