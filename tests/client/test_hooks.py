"""The faults that hooks into other people's models are known for. Families and wrappers are in test_families.py."""

import copy
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch import nn
from torch.overrides import TorchFunctionMode

from rlc_client import Corrector, LocalBank, Sampling
from rlc_client.method.decoder import Decoder
from rlc_proto.contents import Entries
from tests.support.models import (
    DEPTH,
    QUESTIONS,
    as_steps,
    assert_naive,
    block_states,
    layer_states,
    prompt_ids,
    tiny_bank,
    tiny_model,
)

BANK = tiny_bank(scale=20)


@pytest.fixture(scope="module")
def expected(tiny):
    return list(map(as_steps, assert_naive(Corrector(*tiny, LocalBank(BANK)), BANK, budget=20)))


def solved(model, tokenizer):
    return list(map(as_steps, Corrector(model, tokenizer, LocalBank(BANK)).solve(QUESTIONS, 20)))


def test_the_last_block_is_read_before_the_final_norm(tiny):
    ids, last = prompt_ids(tiny[1], QUESTIONS[0], "Be brief."), DEPTH - 1
    (outcome,) = Decoder(*tiny).states([ids], [last])
    torch.testing.assert_close(
        outcome.states[last], block_states(tiny[0], tiny[0].model.layers[last], ids), atol=1e-3, rtol=1e-3
    )
    assert not torch.allclose(outcome.states[last], layer_states(tiny[0], ids, last), atol=0.1)
    assert_naive(Corrector(*tiny, LocalBank(tiny_bank(scale=20, layer=last))), tiny_bank(scale=20, layer=last))


class _Opaque(nn.Module):
    def __init__(self, block):
        super().__init__()
        self.inner = block

    def forward(self, *args, **kwargs):
        return self.inner(*args, **kwargs)


def test_blocks_are_neither_wrapped_by_us_nor_hidden_from_us_by_anothers_wrapper(tiny, expected):
    model = copy.deepcopy(tiny[0])
    model.model.layers = blocks = nn.ModuleList(map(_Opaque, model.model.layers))
    before = list(blocks)
    with Corrector(model, tiny[1], LocalBank(BANK)).attach():
        assert list(model.model.layers) == before
    assert solved(model, tiny[1]) == expected


@pytest.mark.parametrize("how", ["module", "forward"])
def test_a_model_that_was_compiled_and_run_is_still_corrected(tiny, expected, how):
    model, graphs = tiny_model(), []

    def backend(graph, _inputs):
        graphs.append(graph)
        return graph.forward

    # Passes of two models overlap, as they do in two threads. Compiling must work again afterwards.
    first, second = (Decoder(each, tiny[1]).anatomy.evaluating() for each in (model, tiny[0]))
    first.__enter__(), second.__enter__(), first.__exit__(None, None, None), second.__exit__(None, None, None)

    # One block stands in for the stack: tracing all of them would take a minute.
    block = model.model.layers[2]
    if how == "module":
        model.model.layers[2] = torch.compile(block, backend=backend)
    else:
        block.forward = torch.compile(block.forward, backend=backend)
    with torch.no_grad():
        model(torch.zeros(1, 2, dtype=torch.long), use_cache=False)
    compiled = len(graphs)
    assert solved(torch.compile(model, backend=backend), tiny[1]) == expected
    assert len(graphs) == compiled > 0
    torch.compiler.reset()


def test_no_tensor_is_made_on_the_default_device(tiny, expected):
    """The model is on the CPU and the default is elsewhere, as it is the other way round on a GPU."""
    corrector = Corrector(*tiny, LocalBank(BANK))
    with torch.device("meta"):
        answers = corrector.solve(QUESTIONS, 20)
        assert corrector.solve(QUESTIONS, 4, sampling=Sampling(top_p=0.9, frequency_penalty=1, seed=1))
    assert list(map(as_steps, answers)) == expected


class _Reads(TorchFunctionMode):
    """Counts the calls that would make the host wait for an accelerator."""

    WAITING = frozenset({"tolist", "item", "cpu", "nonzero", "__bool__", "__int__", "__float__", "__index__"})

    def __init__(self):
        super().__init__()
        self.counts = Counter()

    def __torch_function__(self, function, types, args=(), kwargs=None):
        if function.__name__ in self.WAITING:
            self.counts[function.__name__] += 1
        return function(*args, **(kwargs or {}))


@pytest.mark.parametrize("sampling", [None, Sampling(top_p=0.9, seed=0)])
def test_the_host_waits_once_a_token_and_once_more_at_a_boundary(tiny, sampling):
    corrector = Corrector(*tiny, LocalBank(BANK))
    with _Reads() as reads:
        answers = corrector.solve(QUESTIONS, 20, sampling=sampling)
    starts = {sum(len(s.token_ids) for s in answer.steps[:n]) for answer in answers for n in range(len(answer.steps))}
    assert reads.counts == {"tolist": max(len(answer.token_ids) for answer in answers), "cpu": len(starts)}


def test_a_layer_in_another_precision_than_the_bank_is_queried_in_float32(tiny):
    model = copy.deepcopy(tiny[0]).to(torch.bfloat16)
    state = layer_states(model, prompt_ids(tiny[1], QUESTIONS[0], "Be brief."), 2)[-1:].float().numpy()
    bank = LocalBank(BANK.derive(Entries(state, state, state)))
    assert Corrector(model, tiny[1], bank).solve(QUESTIONS[:1], 1)[0].steps[0].best_similarity > 0.99


def test_threads_that_share_a_model_do_not_see_each_others_corrections(tiny, expected):
    plain = Corrector(*tiny, None, system_prompt="Be brief.")
    uncorrected = plain.solve(QUESTIONS, 20)
    with ThreadPoolExecutor(3) as pool:
        first, other, second = (
            pool.submit(solved, *tiny),
            pool.submit(plain.solve, QUESTIONS, 20),
            pool.submit(solved, *tiny),
        )
    assert (first.result(), other.result(), second.result()) == (expected, uncorrected, expected)
