"""Released module paths go on importing."""

import subprocess
import sys
from functools import partial
from importlib import import_module

import pytest
import torch

from rlc_client import Corrector, LocalBank
from rlc_proto.old_names import MOVED
from tests.support.models import QUESTIONS, prompt_ids, skilled_bank, tiny_bank


@pytest.mark.parametrize("package", MOVED)
def test_an_old_path_is_its_new_module_or_has_the_names_of_all_its_parts(package):
    for old, new in MOVED[package].items():
        module, parts = import_module(f"{package}.{old}"), [import_module(f"{package}.{part}") for part in new.split()]
        if len(parts) == 1:
            assert module is parts[0] and module.__spec__.name == f"{package}.{new}"
        assert {name for part in parts for name in vars(part) if name[0] != "_"} <= set(vars(module))


def test_an_old_path_works_as_a_programs_first_import_and_loads_no_torch():
    script = """
import sys
import rlc_client.service, rlc_cli.versions
from rlc_client import compare
from rlc_client.bank import LocalBank
assert rlc_client.service.BankClient is rlc_client.BankClient and compare.merge and LocalBank
assert len(rlc_cli.versions.COMMANDS) == 7 and "torch" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize("contents", [tiny_bank(), skilled_bank(scale=20)], ids=["stepwise", "skills"])
def test_a_loop_written_against_the_released_course_and_pass_gives_the_hosts_tokens(tiny, contents):
    from rlc_client.anatomy import Anatomy
    from rlc_client.corrections import Course, Pass
    from rlc_client.skills import load_skills
    from transformers import DynamicCache

    (model, tokenizer), corrector = tiny, Corrector(*tiny, LocalBank(contents))
    anatomy, steering = Anatomy(model), corrector.advisor().steering
    (answer,) = corrector.solve(QUESTIONS[:1], 30)
    ids = prompt_ids(tokenizer, QUESTIONS[0], "Be brief.")
    question = corrector.decoder.codec.find_question(ids).tokens if steering.skills else None
    course = Course(0, steering, question)
    assert len(answer.steps) > 1 and answer.interventions
    for step in answer.steps:
        cache = DynamicCache()
        for number, token in enumerate(step.token_ids):
            fed, corrections = ids[-1:] if number else ids, Pass(anatomy.num_layers)
            corrections.include(course, len(fed) - len(ids), len(fed) - 1, starts_step=not number)
            edits = {layer: partial(corrections.edit, layer) for layer in corrections.layers}
            with torch.no_grad(), anatomy.editing(edits):
                assert model(torch.tensor([fed]), cache=cache).logits[0, -1].argmax() == token
            ids = [*ids, token]
        assert course.found.correction.ids == step.ids and len(course.clean) == len(step.token_ids)
        assert course.values.shape == (2, *course.query.shape)
        assert course.settled == bool(course.shared) == bool(question)
    skills = load_skills(LocalBank(contents))
    assert len(skills) == len(steering.skills) and all(skill.at(0, anatomy.device) for skill in skills)
