"""Each kind of answer, in the ways that models write it. A row is an output, a gold that it meets, and one that not."""

import random

import pytest

from rlc_evaluator.answers.values import final_answer
from rlc_evaluator.grading import grade_as
from rlc_evaluator.problems import Problem
from rlc_evaluator.tasks import ANY
from tests.support.commands import as_json, write_rows

PLACES = [
    ("<think>\\boxed{3}, surely</think>\nIt comes to 4.", "4", "3"),
    ("The answer is 3.\n</think>\nThere are 4 left.", "4", "3"),
    ("<think>I make it \\boxed{3}, but let me", None, "3"),
    ("<|channel|>analysis<|message|>\\boxed{3}?<|end|><|start|>assistant<|channel|>final<|message|>4", "4", "3"),
    ("Use <answer> tags. \\boxed{3} is wrong. <answer> 4 </answer> That took 2 tries.", "4", "3"),
    ("<ANSWER>It is \\boxed{4}</ANSWER>", "4", "3"),
    ("<answer>4", "4", "3"),
    ("She has 9 eggs.\n\nProblem: Bo has 2 hens.\nSolution: \\boxed{2}", "9", "2"),
    ("Question: What is 4 + 5?\nAnswer: 9\n\nQuestion: And 1 + 1?\nAnswer: 2", "9", "2"),
    ("Let me restate it:\nQuestion: What is 4 + 5?\nThe answer is 9.", "9", "5"),
    ("Oslo\n\nQ: And of Peru?\nA: The answer is Lima.", "Oslo", "Lima"),
    ("Answer: 4 * 5 = 20 legs\nWith the hen, that makes 22.", "22", "20"),
    ("#### 1. Add\n4 + 5 = 9", "9", "1"),
    ("### Final Answer\n\n$14$ in 2 bags", "14", "2"),
    ("**Answer:** 14\n\nCheck: 14 - 6 = 8.", "14", "8"),
    ("The answer (arabic numerals) is 14, in 2 bags.", "14", "2"),
    ("Ответ: 14. Это 2 шага.", "14", "2"),
    ("答案\uff1a14。共2步。", "14", "2"),
]
NUMBERS = [
    ("\\boxed{14}", "14 (marbles)", "41 (marbles)"),
    ("So 3/4 of a cup is left.", "3/4 (cup)", "4 (cups)"),
    ("The answer is 1 1/2 cups.", "1 1/2 (cups)", "1 (cup)"),
    ("It is 12 square meters.", "12 (m2)", "12 (cm2)"),
    ("\\boxed{90 \\text{ minutes}}", "1.5 hours", "90 seconds"),
    ("She pays 75 cents.", "0.75 (dollars)", "75 (dollars)"),
    ("The answer is €20.", "20", "$20"),
    ("He drives at 60 mph.", "60 (miles per hour)", "60 km/h"),
    ("There are 5 in the box.", "5 (feet)", "6 (feet)"),
    ("It is 20 degrees.", "20°C", "20 m"),
    ("It weighs 2.5kg.", "2500 g", "2.5 g"),
    ("They are down by $-40.", "-40", "40"),
    ("The answer is negative 6.", "-6", "6"),
    ("So x = \u22121/2.", "-0.5", "0.5"),
    ("It is 2½ miles.", "5/2", "1/2"),
    ("The answer is 3 and 1/4.", "3.25", "3"),
    ("\\boxed{-1\\frac12}", "-1.5", "-0.5"),
    ("That is $1.2 billion.", "1,200,000,000", "1.2"),
    ("一共是3万元。", "30000", "3"),
    ("총 12개입니다.", "12", "1"),
    ("Das macht 1.234,5 Euro.", "1234.5", "5"),
    ("The answer is twenty-one.", "21", "20"),
    ("The answer is two hundred and five apples.", "205", "2"),
    ("The answer is one half.", "0.5", "1"),
    ("It is $3 \\times 10^{-4}$.", "0.0003", "3"),
    ("\\boxed{12.5\\%}", "1/8", "0.125%"),
    ("\\boxed{0.333333}", "\\frac13", "0.33"),
    ("The answer is 1/2 or 50%.", "0.5", "5"),
    ("The answer is 1/2 or 1/3.", None, "0.5"),
    ("It could be 6 or 8.", None, "8"),
    ("The answer is 6 cats or 8 cats.", None, "6"),
    ("The answer is between 6 and 8.", None, "6"),
    ("The answer is not 6.", None, "6"),
    ("The answer is 6, and 2 are left over.", "6", "2"),
    ("We get 2, 4, 6.", "6", "2"),
    ("He has 3 bags and 12 pears.", "12", "3"),
    ("The bus leaves at 5 pm.", "5:00 PM", "5:00 AM"),
    ("The answer is 17:30.", "5:30 PM", "30"),
    ("The answer is 5:30.", "5:30 (p.m.)", "5:03"),
    ("It lasts until 2:30.", "2:30", "1:15"),
    ("\\boxed{3:4}", "3 : 4", "4:3"),
    ("The ratio is 3 to 4.", "3:4", "4:3"),
    ("\\boxed{3:4}", "\\frac34", "3"),
    ("\\boxed{6:8}", "3:4", "3:5"),
    ("Each gets 8 pens, and 3 are left: \\boxed{8} and \\boxed{3}", "8 (pens); 3 (pens)", "3"),
    ("The roots are 2 and -7.", "-7, 2", "2, 7"),
    ("\\boxed{2,7}", "2, 7", "7"),
    ("\\boxed{2}", None, "2, 7"),
]
FORMULAS = [
    ("The side is 3√2 cm.", "3\\sqrt{2}", "2"),
    ("The answer is 2*sqrt(3).", "\\sqrt{12}", "2"),
    ("So the area is 9π.", "9\\pi", "9"),
    ("There are 2^10 ways.", "1024", "10"),
    ("It simplifies to 2x + 6.", "2(x+3)", "2x"),
    ("The answer is x^2 - 1 for all x.", "(x-1)(x+1)", "x^2"),
    ("The line is $y = 2x + 3$.", "y=3+2x", "y=2x"),
    ("The answer is $b + a$, as we saw.", "a+b", "a-b"),
    ("They cross at (2, -1).", "(2,-1)", "(-1,2)"),
    ("So there are $5$ values of $x$.", "5", "4"),
    ("Hence \\[ s = \\frac{\\sqrt3}{2}. \\]", "\\frac{\\sqrt{3}}{2}", "2"),
    ("\\begin{align*} z &= i(1 + i) \\\\ &= i - 1.\n\\end{align*}", "-1+i", "1"),
    ("The midpoint is $(2/2, 4/2) = (1, 2).$", "(1,2)", "2"),
    ("So $9 - 2 = 7 = x$.", "7", "2"),
    ("\\boxed{4x}", "4x", "4"),
]
WORDS = [
    ("\\boxed{stale}", "stale", "least"),
    ("\\boxed{BA}", "BA", "AB"),
    ("\\boxed{B2A1}", "B2A1", "A1B2"),
    ("\\boxed{2024-10-03}", "2024-10-03", "2024-03-10"),
    ("So the answer is Mrs. Hilt. She has more.", "Mrs. Hilt", "Mrs"),
    ("The answer is the Nile, because it is longer.", "Nile", "Amazon"),
    ("The capital is **Lima**.", "Lima", "capital"),
    ("The answer is Lima or Quito.", None, "Lima"),
    ("So the answer is ] ) }.", "] ) }", ") ] }"),
    ("So the answer is invalid.", "invalid", "valid"),
    ("答案是北京。", "北京", "上海"),
    ("So the answer is (K).", "(K)", "(A)"),
    ("b)", "B", "A"),
    ("(b)", "B", "A"),
    ("B\n\nOption (A) is too small.", "B", "A"),
    ("C is correct.", "C", "A"),
    ("It must be (A) or (B).", None, "B"),
    ("The answer is (A) 5 or (B) 7.", None, "A"),
    ("The answer is A, B.", None, "A"),
    ("The answer is B, not A.", "B", "A"),
    ("The answer is B. A is too small.", "B", "A"),
    ("The answer is not (A).", None, "A"),
    ("\\boxed{A} or \\boxed{C}", None, "C"),
    ("A. 3\nB. 5\nC. 7", None, "C"),
    ("A train leaves at noon.", None, "A"),
    ("答案是C。", "C", "A"),
    ("Yes, since 2 divides it. There is no remainder.", "yes", "no"),
    ("**No**, it can't.", "No", "Yes"),
    ("It floats, so yes.", "True", "False"),
    ("So the answer is False.", "False", "True"),
    ("The answer is not true.", "false", "true"),
    ("Yes or no, I can't say.", None, "yes"),
    ("No one knows.", None, "no"),
    ("true positive", None, "true"),
    ('<think>{"a": 2}</think>See [1]:\n```json\n{"a": 1}\n```', '{"a": 1}', '{"a": 2}'),
]


@pytest.mark.parametrize(("output", "right", "wrong"), [*PLACES, *NUMBERS, *FORMULAS, *WORDS])
def test_an_answer_is_found_and_read_as_its_kind(grader, output, right, wrong):
    for grade in (grader.grade, lambda text, gold: grade_as(ANY, grader, text, Problem("", gold))):
        assert right is None or grade(output, right).correct
        assert not grade(output, wrong).correct


def test_the_gold_never_picks_among_numbers(grader):
    rng = random.Random(0)
    parts = (
        "so {}",
        "\\boxed{{{}}}",
        "the answer is {}.",
        "**{}**",
        "\n",
        "#### {}\n",
        "or {}",
        "Q: {}",
        "${}$",
        "{} kg",
    )
    for _ in range(300):
        numbers = rng.sample(range(10, 99), 5)
        output = " ".join(rng.choice(parts).format(number) for number in numbers)
        grades = [grader.grade(output, str(number)) for number in numbers]
        assert sum(each.correct for each in grades) <= 1 and {each.extracted for each in grades} == {
            final_answer(output)
        }


def test_noise_breaks_nothing(grader):
    rng = random.Random(0)
    bits = [
        *"0123456789 .,:/-$%^(){}\n*",
        "\\frac",
        "\\boxed{",
        "answer is ",
        " or ",
        "e",
        "m",
        "½",
        "万",
        "one",
        "<answer>",
        "A",
    ]
    for _ in range(1500):
        text = "".join(rng.choices(bits, k=rng.randint(1, 14)))
        assert (
            final_answer(text) != ""
            and not grader.grade(text, "Zed Q").correct
            and not grader.grade(text, "no").correct
        )


def test_grade_warns_of_outputs_without_an_answer_and_of_golds_that_are_working(tmp_path):
    def warnings(output, answer):
        return as_json("rlc", "grade", write_rows(tmp_path / "rows", [{"output": output, "answer": answer}] * 3))[
            "warnings"
        ]

    assert not warnings("7", "7")
    assert "3 of 3 outputs give no answer" in warnings("I wonder", "7")[0]
    assert "look like worked solutions" in warnings("7", "She had nine and ate two, so 9 - 2 = 7 are left")[0]
