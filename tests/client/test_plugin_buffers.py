"""The buffers of the plugin for `vllm serve` add what the method's own code adds. None of this needs vLLM."""

import sys
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch.fx.experimental.proxy_tensor import make_fx

from rlc_cli.vllm_plugin import register
from rlc_client import LocalBank
from rlc_client.engines.vllm.plugin.buffers import Buffers, Piece
from rlc_client.engines.vllm.plugin.tickets import Skill, Ticket, packed
from rlc_client.method.arrays import Arrays
from rlc_client.method.corrections import Addition, CallEdits, Plan, Stretch, Track
from rlc_client.method.skills import load_skills
from rlc_proto.errors import RlcError
from rlc_proto.retrieval import Correction
from tests.support.banks import random_bank, with_skills

DEPTH, WIDTH, TOKENS, REQUESTS = 4, 8, 24, 4


def skills():
    """Of several layers and ranks. The last has terms for twice as many blocks as the model has."""
    for seed, (layer, blocks) in enumerate([(0, None), (0, None), (2, None), (3, None), (1, 6)]):
        bank = with_skills(random_bank(num_layers=DEPTH, layer=layer), [0], seed=seed, blocks=blocks)
        (shared,) = load_skills(LocalBank(bank))
        yield SimpleNamespace(shared=shared, layer=layer, packed=packed(shared, layer))


SKILLS = list(skills())


def buffers_of(columns, dtype=torch.float32):
    buffers = Buffers(DEPTH, WIDTH, columns, TOKENS, REQUESTS, dtype, torch.device("cpu"))
    buffers.skills = {each.packed[0]: Skill.from_bytes(each.packed[1]) for each in SKILLS}
    return buffers


def request(rng, skill):
    """(its ticket, its track)."""
    hit, alphas = Correction(*rng.standard_normal((2, WIDTH), np.float32), (0,), (1.0,)), (0.5, 0.25)
    first, start = sorted(rng.integers(8, size=2).tolist())
    plan = Plan(skill.layer, True, start, first, None, Addition.of(hit, alphas, skill.shared), True)
    return Ticket.of(hit, alphas, skill.shared, skill.packed[0], first, start), Track(plan)


@pytest.mark.parametrize("replayed", [False, True])
def test_any_run_of_batches_gets_the_methods_additions(replayed):
    """A recorded graph stands in for a CUDA graph: it is made once, on empty buffers, and runs no Python of ours."""
    rng, buffers = np.random.default_rng(0), buffers_of(18)

    def model(hidden, residual):
        for block in range(DEPTH):
            buffers.add(block, hidden, residual, recorded=replayed)

    run = make_fx(model)(*torch.zeros(2, TOKENS, WIDTH)) if replayed else model
    requests = [request(rng, skill) for skill in SKILLS for _ in range(3)]
    for _ in range(200):
        allowed = [SKILLS[at].packed[0] for at in rng.choice(len(SKILLS), rng.integers(3))]
        choices = [(None, None), *(each for each in requests if each[0].skill in allowed)]
        batch = [(*choices[at], int(rng.integers(10)), int(rng.integers(1, 7))) for at in rng.choice(len(choices), 4)]
        tokens, in_parts = sum(length for *_, length in batch), bool(rng.integers(2))
        hidden, residual = rng.standard_normal((2, TOKENS, WIDTH), np.float32)
        wanted = hidden + in_parts * residual
        edits = CallEdits([Stretch(*each[1:]) for each in batch], DEPTH, Arrays())
        for block in range(DEPTH):
            edits.edit(block, wanted)
        buffers.residual_weight.fill_(in_parts)
        buffers.fill([Piece(ticket, start, length) for ticket, _, start, length in batch])
        run(found := torch.tensor(hidden), torch.tensor(residual))
        np.testing.assert_allclose(
            (found.numpy() + in_parts * residual)[:tokens], wanted[:tokens], atol=1e-3, rtol=1e-4
        )


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_a_plain_request_keeps_its_very_bits_beside_a_corrected_one_however_large_its_state(dtype):
    buffers, hidden = buffers_of(16, dtype), torch.full((2, WIDTH), 60_000, dtype=dtype)
    buffers.fill([Piece(None, 0, 1), Piece(request(np.random.default_rng(0), SKILLS[0])[0], 9, 1)])
    buffers.add(0, found := hidden.clone(), hidden, recorded=True)
    assert torch.equal(found[0], hidden[0]) and not torch.equal(found[1], hidden[1])


def test_a_batch_of_more_skills_than_fit_is_an_error_and_not_a_wrong_answer():
    rng = np.random.default_rng(0)
    with pytest.raises(RlcError, match="more than the 16 columns"):
        buffers_of(16).fill([Piece(request(rng, skill)[0], 9, 1) for skill in SKILLS[:4]])


def test_without_a_bank_the_plugin_does_nothing():
    before = set(sys.modules)
    register()
    assert set(sys.modules) == before


def test_a_bad_variable_is_named(monkeypatch):
    monkeypatch.setenv("RLC_BANK", "math")
    monkeypatch.setenv("RLC_COLUMNS", "many")
    with pytest.raises(SystemExit, match=r"RLC_COLUMNS.*many"):
        register()
