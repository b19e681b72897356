import pytest

from rlc_proto.questions import same_question


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("What is 2+3?", " what  is 2 + 3 ?\n"),
        ("A bag of 5kg is in it.", "A BAG OF 5 kg IS IN IT."),
        ("A cat sleeps", "a cat\nsleeps"),
        ("caf\u00e9 \ufb01ve \uff12\uff13", "cafe\u0301 five 23"),
        ("Ada\u2019s 5 \u2212 2", "Ada's 5 - 2"),
    ],
)
def test_two_spellings_are_one_question(first, second):
    assert same_question(first) == same_question(second)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("What is 11/2 + 1?", "What is 1 1/2 + 1?"),
        ("What is 1\u00bd?", "What is 11/2?"),
        ("23", "2\u00b3"),
        ("x\u00b2", "x\u2082"),
        ("Add 1,000", "Add 1, 000"),
        ("Add 1.5", "Add 1 .5"),
        ("It is now here", "It is nowhere"),
        ("5 mW in watts", "5 MW in watts"),
        ("5 mPa in bar", "5 MPa in bar"),
        ("Find X if x = 2", "Find x if X = 2"),
        ("Find A + 1", "Find a + 1"),
        (r"Name \Delta", r"Name \delta"),
        ('Reverse "Hello"', 'Reverse "hello"'),
        ("Count `a  b`", "Count `a b`"),
        ("det 1 2\n3 4", "det 1 2 3 4"),
        ("if x:\n  f()\n  g()", "if x:\n  f()\ng()"),
    ],
)
def test_texts_that_may_mean_different_things_are_two_questions(first, second):
    assert same_question(first) != same_question(second)
