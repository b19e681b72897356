"""A model with a recurrent state takes banks of format 3, whose corrections are never undone."""

import pytest

from rlc_client import Corrector, ModelMismatch
from tests.engines.support import BUDGET, CHUNK, ENGINE, QUESTIONS, as_steps, encoded, only_on, skilled, stepwise

pytestmark = only_on("vllm", "llama.cpp")
CHUNKED = {"vllm": {"max_num_batched_tokens": CHUNK, "max_num_seqs": 8}, "llama.cpp": {"n_ubatch": CHUNK}}


@pytest.fixture(scope="module", params=["granite-4-h"] if ENGINE == "vllm" else ["lfm2", "mamba"])
def hybrid(request, reference):
    with reference.loaded(request.param, **CHUNKED[ENGINE]) as pair:
        yield request.param, pair


def test_tokens_are_the_naive_loops_alone_batched_and_after_other_answers(hybrid, reference, publish):
    (family, pair), bank, questions = hybrid, publish(encoded()), QUESTIONS * 2
    for batch_size in (1, 3, 8):
        corrector = Corrector(*pair, bank, batch_size=batch_size, strict=True)
        answers, prompt = corrector.solve(questions, BUDGET), corrector.decoder.codec.prompt
        expected = [
            reference.naive(encoded(), [prompt(question, "Be brief.")], family, guess=answer.token_ids)[0]
            for question, answer in zip(questions, answers, strict=True)
        ]
        assert list(map(as_steps, answers)) == expected
    assert [steps[0][1] is None for steps in expected[:4]] == [False, False, False, True]


@pytest.mark.parametrize("contents", [stepwise(), skilled()])
def test_a_bank_that_corrects_step_by_step_is_refused(hybrid, publish, contents):
    with pytest.raises(ModelMismatch, match=r"step by step, which the recurrent state .* use the transformers engine"):
        Corrector(*hybrid[1], publish(contents))


@only_on("vllm")
def test_granite_4_without_mamba_takes_any_bank(reference, publish):
    with reference.loaded("granite-4") as pair:
        corrector = Corrector(*pair, publish(skilled()), strict=True)
        prompts = [corrector.decoder.codec.prompt(question, "Be brief.") for question in QUESTIONS[:2]]
        assert list(map(as_steps, corrector.solve(QUESTIONS[:2], BUDGET))) == reference.naive(
            skilled(), prompts, "granite-4"
        )
