"""In float32, each engine gives the tokens of the naive loop, however it is set up."""

import pytest

from rlc_client import Corrector
from rlc_client.method.batch import Batch
from rlc_client.method.corrections import CallEdits
from rlc_client.method.decoder import Decoder, Job
from tests.engines.support import (
    BUDGET,
    CHUNK,
    CRAMPED,
    ENGINE,
    QUESTIONS,
    as_steps,
    encoded,
    only_on,
    skilled,
    stepwise,
)

SOMETIMES = stepwise(threshold=0.19)
BANKS = {"stepwise": SOMETIMES, "skills": skilled(), "first block": stepwise(0), "last block": skilled(5)}
BANKS["encoder"] = encoded()
NEVER = stepwise(threshold=2)
LONG = "Ada has nine pears and eats two. Tom brings her four more, and takes one home. How many has she now?"

_OTHERS = only_on("vllm", "llama.cpp")
SETUPS = [
    pytest.param(("llama", {}), id="usual"),
    pytest.param(("llama", CRAMPED), id="cramped"),
    pytest.param(("llama", {"skip_lower_blocks": False}), id="as on a GPU", marks=_OTHERS),
    pytest.param(("llama", {"skip_lower_blocks": False, **CRAMPED}), id="cramped, as on a GPU", marks=_OTHERS),
    pytest.param(("olmo3", {}), id="sliding window"),
    pytest.param(("granite", {}), id="blocks that add their own residual"),
    pytest.param(("llama", {"enforce_eager": False}), id="compiled", marks=only_on("vllm")),
    pytest.param(("llama", {"tensor_parallel_size": 2}), id="tensor parallel", marks=only_on("vllm")),
]


@pytest.fixture(scope="module", params=SETUPS)
def setup(request, reference):
    """(the model and tokenizer, the naive loop on that model, the options)."""
    family, options = request.param
    with reference.loaded(family, **options) as pair:
        if ENGINE != "transformers":  # a shortcut that failed its trial would be dropped quietly
            assert pair[0].shortcut == (options.get("skip_lower_blocks", True) and family != "olmo3")
        yield pair, lambda contents, prompts: reference.naive(contents, prompts, family), options


def prompts_of(corrector, questions):
    return [corrector.decoder.codec.prompt(question, "Be brief.") for question in questions]


@pytest.mark.parametrize("kind", BANKS)
def test_tokens_are_the_naive_loops_alone_batched_and_with_refills(setup, publish, kind):
    (pair, naive, _), bank = setup, publish(BANKS[kind])
    for batch_size in (1, 3, 8):
        corrector = Corrector(*pair, bank, batch_size=batch_size, strict=True)
        expected = naive(BANKS[kind], prompts_of(corrector, QUESTIONS))
        assert list(map(as_steps, corrector.solve(QUESTIONS, BUDGET))) == expected
    assert max(sum(ids is not None for _, ids in steps) for steps in expected) >= 3
    assert kind != "encoder" or [steps[0][1] is None for steps in expected] == [False, False, False, True]
    assert kind != "stepwise" or {ids is None for steps in expected for _, ids in steps[1:]} == {True, False}


def test_requests_that_share_a_prompt_but_not_a_bank_never_see_each_others_corrections(setup, publish):
    pair, naive, _ = setup
    decoder, contents = (
        Decoder(*pair),
        [stepwise(1), encoded([LONG]), NEVER, skilled(), encoded(["?", LONG]), stepwise(3)],
    )
    correctors = [Corrector.on(decoder, publish(each), strict=True) for each in contents]
    jobs = [corrector.job(LONG, BUDGET, "Be brief.") for corrector in correctors]
    expected = [naive(each, [jobs[0].context])[0] for each in contents]
    assert len({str(steps) for steps in expected}) == len(contents)
    for size in (6, 1):  # side by side, and each after the other has left its cache behind
        batch, outcomes = decoder.batch(size), []
        for job, corrector in zip(jobs, correctors, strict=True):
            advisor = corrector.advisor()
            advisor.expect(batch.add(job, advisor.steering), LONG)
        while batch:
            outcomes += batch.advance()
        assert [as_steps(outcome.answer) for outcome in sorted(outcomes)] == expected


@pytest.mark.parametrize("kind", ["stepwise", "encoder"])
def test_a_prompt_that_repeats_a_corrected_answer_is_read_clean(setup, publish, kind):
    """One long step, so that whole blocks of the cache are still corrected when the answer ends."""
    pair, naive, _ = setup
    questions = [f"Again: {LONG[:60]}"]
    corrector = Corrector(*pair, publish(encoded(questions) if kind == "encoder" else stepwise(0)), strict=True)
    corrector.decoder.codec.ends_step, corrector.decoder.codec.stop_ids = lambda _: False, []
    prompt = prompts_of(corrector, questions)[0] + corrector.solve(questions, 70)[0].token_ids
    plain = Decoder(*pair)
    (outcome,) = plain.run([Job(prompt, BUDGET)])
    assert [as_steps(outcome.answer)] == naive(NEVER, [prompt])


@pytest.mark.parametrize("kind", ["stepwise", "skills", "encoder"])
def test_a_cramped_engine_reads_in_chunks_and_preempts(setup, publish, monkeypatch, kind):
    pair, naive, options = setup
    if not CRAMPED.items() <= options.items():
        pytest.skip("it has room")
    corrector, calls, preempted = Corrector(*pair, publish(BANKS[kind]), strict=True), [], []
    begin, admit = CallEdits.__init__, Batch._admit

    def counted(self, stretches, *rest):
        calls.append(sum(stretch.length for stretch in stretches))
        begin(self, stretches, *rest)

    def watched(self):
        admit(self)
        preempted.extend(row for row in self._waiting if row.steps)
        if ENGINE == "vllm":
            preempted.extend(each for each in pair[0].core.scheduler.waiting if each.num_output_tokens)

    monkeypatch.setattr(CallEdits, "__init__", counted)
    monkeypatch.setattr(Batch, "_admit", watched)
    questions = QUESTIONS * 2
    expected = naive(BANKS[kind], prompts_of(corrector, QUESTIONS)) * 2
    assert list(map(as_steps, corrector.solve(questions, BUDGET))) == expected
    assert max(calls) == CHUNK and preempted
