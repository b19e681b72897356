import copy
import gc

import numpy as np
import pytest
import torch
from safetensors.numpy import save

from rlc_client import Corrector, DamagedBank, InvalidInput, LocalBank, ModelMismatch, load_model
from rlc_client.engines.transformers.attention import Cache
from rlc_client.method import routers
from rlc_client.method.decoder import Decoder
from rlc_client.method.probe import take_probe
from tests.support.models import QUESTIONS, WIDTH, layer_states, prompt_ids, tiny_bank, tiny_model


@pytest.mark.parametrize(
    ("fields", "cause"), [({"width": 48}, "has width 48, this model 32"), ({"num_layers": 9}, "9 blocks")]
)
def test_a_bank_of_another_shape_is_refused(tiny, fields, cause):
    with pytest.raises(ModelMismatch, match=cause):
        Corrector(*tiny, LocalBank(tiny_bank(**fields)))


def test_the_probe_accepts_a_rounded_copy_and_refuses_other_weights(tiny):
    bank = LocalBank(tiny_bank(model="renamed", probe=take_probe(Decoder(*tiny), 2)))
    assert Corrector(copy.deepcopy(tiny[0]).to(torch.bfloat16), tiny[1], bank).solve(QUESTIONS, 20)[0].interventions
    with pytest.raises(ModelMismatch, match="other weights"):
        Corrector(tiny_model(seed=1), tiny[1], bank)


@pytest.mark.parametrize(("noise", "warnings"), [(0.002, 0), (0.08, 1)])
def test_slightly_different_weights_draw_one_warning_that_names_the_remedy(tiny, caplog, noise, warnings):
    bank, model = LocalBank(tiny_bank(probe=take_probe(Decoder(*tiny), 2))), copy.deepcopy(tiny[0])
    generator = torch.Generator().manual_seed(0)
    for weights in model.parameters():
        weights.data *= 1 + noise * torch.randn(weights.shape, generator=generator)
    decoder = Decoder(model, tiny[1])
    assert all(Corrector.on(decoder, bank).solve(QUESTIONS[:1], 4)[0].interventions for _ in range(2))
    assert caplog.text.count("--to MODEL --method replay") == len(caplog.records) == warnings


def test_keywords_override_the_banks_settings(tiny):
    corrector = Corrector(*tiny, LocalBank(tiny_bank()), top_k=7, alpha_process=0, alpha_result=0)
    (answer,), (plain,) = (
        corrector.solve(["7?"], 20),
        Corrector(*tiny, None, system_prompt="Be brief.").solve(["7?"], 20),
    )
    assert (len(answer.steps[0].ids), answer.token_ids) == (7, plain.token_ids)


@pytest.mark.parametrize(("questions", "budget"), [("7?", 5), ([" "], 5), ([[]], 5), (["7?"], 0)])
def test_bad_questions_are_refused(tiny, questions, budget):
    with pytest.raises(InvalidInput):
        Corrector(*tiny, None).solve(questions, budget)


def test_a_host_that_follows_a_tag_moves_between_calls_and_never_within_one(tiny, service, name):
    for top_k in (1, 2):
        service.publish(tiny_bank(settings={"threshold": -1, "top_k": top_k}), name)
    service.set_tag(f"{name}:1", "prod")
    corrector, seen = Corrector(*tiny, service.open(f"{name}:prod", follow=True), batch_size=1), set()
    for _, answer in corrector.solve_each(QUESTIONS, 20):
        service.set_tag(f"{name}:2", "prod")
        seen |= {len(step.ids) for step in answer.steps}
    assert seen == {1}
    assert len(corrector.solve(["7?"], 5)[0].steps[0].ids) == 2


def test_an_open_stream_does_not_keep_the_cache_of_a_finished_call(tiny, service, name):
    def caches():
        gc.collect()
        return sum(type(held) is Cache for held in gc.get_objects())

    before = caches()
    Corrector(*tiny, service.open(service.publish(tiny_bank(), name).address)).solve(QUESTIONS, 5)
    assert caches() <= before


def test_a_stored_router_decides_for_each_problem(tiny, service, name):
    first, second = (layer_states(tiny[0], prompt_ids(tiny[1], q, "Be brief."), 2)[-1].numpy() for q in QUESTIONS[:2])
    weights = save({"weight": first - second, "bias": np.array([-(first - second) @ (first + second) / 2])})
    bank = service.open(service.publish(tiny_bank(attachments={routers.LINEAR: weights}), name).address)
    banked, declined = Corrector(*tiny, bank).solve(QUESTIONS[:2], 30)
    always = Corrector(*tiny, bank, use_router=False).solve(QUESTIONS[:2], 30)
    assert banked.bank_probability > 0.5 > declined.bank_probability
    assert banked.token_ids == always[0].token_ids
    assert (
        declined.token_ids
        == Corrector(*tiny, bank, threshold=2).solve(QUESTIONS[1:2], 30)[0].token_ids
        != always[1].token_ids
    )


@pytest.mark.parametrize("damage", ["pickle", "width"])
def test_a_router_in_pickle_or_of_the_wrong_width_is_refused(tiny, tiny_folder, tmp_path, damage):
    torch.save(tiny[0].state_dict(), tmp_path / "weights")
    files = {routers.CLASSIFIER + path.name: path.read_bytes() for path in tiny_folder.glob("*.json")}
    files[f"{routers.CLASSIFIER}pytorch_model.bin"] = (tmp_path / "weights").read_bytes()
    narrow = {routers.LINEAR: save({"weight": np.ones(WIDTH - 1), "bias": np.ones(1)})}
    with pytest.raises(DamagedBank, match="does not load"):
        Corrector(*tiny, LocalBank(tiny_bank(attachments=files if damage == "pickle" else narrow)))


def test_a_model_loads_from_a_folder_frozen_and_named_after_it(tiny_folder):
    model, _ = load_model(tiny_folder)
    assert model.name_or_path == "tiny"
    assert not any(weights.requires_grad for weights in model.parameters())


@pytest.mark.parametrize("name", ["./missing", "missing.gguf", "no-such-org/no-such-model"])
def test_a_missing_model_is_named(name):
    with pytest.raises(InvalidInput, match=name):
        load_model(name)
