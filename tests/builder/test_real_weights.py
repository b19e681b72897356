"""The default recipe on the demo model: it must help, and leave everyday prompts alone. Margins are wide."""

import pytest

from rlc_builder.lessons import Lesson
from rlc_builder.recipes.fitted import Plan, fit_bank
from rlc_builder.teachers.reference import ReferenceTeacher
from rlc_builder.teaching.edits import graft
from rlc_builder.teaching.fixing import fix
from rlc_builder.workshop import Workshop
from rlc_client import LocalBank
from rlc_client.method.decoder import Decoder
from rlc_evaluator.generated import generate_problems
from rlc_evaluator.journal import Journal
from rlc_evaluator.problems import Problem, worked_text
from rlc_evaluator.runs import ArmRunner
from tests.support.commands import ROOT

PROBLEMS = generate_problems(88, seed=0)
TRAINING, UNSEEN = PROBLEMS[:64], PROBLEMS[64:]


@pytest.fixture(scope="module")
def shop(demo, grader):
    return Workshop(Decoder(*demo), ArmRunner(40, grader, Journal()))


@pytest.fixture(scope="module")
def bank(shop):
    return fit_bank(shop, [Lesson(each, worked_text(each)) for each in TRAINING], Plan(epochs=2, confirm=False), {})


def test_a_default_bank_helps_spares_everyday_prompts_and_takes_a_fix(shop, bank):
    plain, corrected = (sum(shop.solved(each, UNSEEN, "")) for each in (None, LocalBank(bank)))
    assert corrected >= plain + 6

    local, everyday = LocalBank(bank), (ROOT / "benchmarks" / "everyday_prompts.txt").read_text().splitlines()
    assert sum(hit is not None for hit in local.retrieve(local.encode(everyday))) <= 2

    wrong = Problem("A crate holds 24 bottles. How many are in 17 crates?", "409", "24 * 17 = 409")
    outcome = fix(shop.after(bank.manifest), bank, [wrong], ReferenceTeacher())
    assert outcome.fixed == [wrong] and not outcome.unfixed
    assert shop.solved(LocalBank(graft(bank, outcome.taught)), UNSEEN, "") == shop.solved(local, UNSEEN, "")
