"""Fitting on recent families, and on those whose gradients can't be trusted."""

from contextlib import nullcontext

import pytest
import torch
from torch import nn
from torch.nn.functional import cross_entropy

from rlc_builder import team
from rlc_builder.build import Recipe, build
from rlc_builder.checking import check_model
from rlc_builder.lessons import Lesson, Reader
from rlc_builder.recipes.likelihood import Likelihood
from rlc_builder.teachers.reference import ReferenceTeacher
from rlc_client import InvalidInput, LocalBank
from rlc_client.engines.transformers.runners import PackedRunner
from rlc_client.engines.transformers.terms import Shared
from rlc_client.method.decoder import Decoder
from rlc_evaluator.generated import generate_problems
from rlc_evaluator.problems import Problem
from rlc_proto.skills import Terms, terms_name
from tests.support.models import RECENT, WIDTH, corrected_logits, recent_model, skilled_bank, tiny_model, workshop
from tests.support.relatives import few_everyday_prompts

LESSONS = [Lesson(Problem("2 + 5?", "7"), "Add.\n\nIt is 7."), Lesson(Problem("Half of 14?", "7"), "7")]


def test_the_models_own_pass_gives_the_packed_paths_loss_and_gradients(tiny, grader, monkeypatch):
    monkeypatch.setattr(Likelihood, "_fast_products", lambda _: nullcontext())
    reader, results = Reader(workshop(tiny, grader)), []
    terms = Shared(Terms.from_bytes(skilled_bank().attachments[terms_name(0)], WIDTH), 4).terms
    values = torch.randn(2, 2 * WIDTH, generator=torch.Generator().manual_seed(0))
    tensors = [tensor.requires_grad_() for tensor in (values, *(each for term in terms.values() for each in term))]
    for reader.shop.decoder.packs in (True, False):
        loss = Likelihood(reader, 2).skill_loss(reader.tokenize(LESSONS), values, terms, (0.5, 0.25))
        results.append([loss, *torch.autograd.grad(loss, tensors)])
    torch.testing.assert_close(*results, rtol=1e-3, atol=1e-3)
    assert all(gradient.any() for gradient in results[1])


@pytest.mark.parametrize("family", RECENT)
def test_a_recent_family_is_fitted_to_the_loss_of_a_host_writing_each_step(tiny, grader, family, monkeypatch):
    monkeypatch.setattr(Likelihood, "_fast_products", lambda _: nullcontext())
    model = recent_model(family)
    reader = Reader(workshop((model, tiny[1]), grader))
    (reading,), likelihood = reader.tokenize(LESSONS[:1]), Likelihood(reader, 2)
    additions = torch.randn(2, 2 * WIDTH, generator=torch.Generator().manual_seed(0)).requires_grad_()
    losses, expected = likelihood.losses([reading], additions), []
    for (start, end), addition in zip(reading.steps, additions.detach(), strict=True):
        logits = corrected_logits(model, model.model.layers[2], reading.ids[: end - 1], start, *addition.chunk(2))
        expected.append(
            float(cross_entropy(logits[start - 1 :], torch.tensor(reading.ids[start:end]), reduction="sum"))
        )
    assert losses.tolist() == pytest.approx(expected, rel=1e-3)
    (gradient,) = torch.autograd.grad(losses.sum(), additions)
    step = 0.01 * gradient / gradient.norm()
    with torch.no_grad():
        rise = likelihood.losses([reading], additions + step) - likelihood.losses([reading], additions - step)
    assert float(rise.sum()) / 0.02 == pytest.approx(float(gradient.norm()), rel=0.1)


def test_the_default_recipe_builds_for_a_model_that_is_not_packed(tiny, grader):
    shop = workshop((recent_model("lfm2"), tiny[1]), grader, 4)
    problems = [Problem(f"{number} + 1?", str(number + 1)) for number in range(9)]
    with few_everyday_prompts(2):
        bank = build(shop, problems, ReferenceTeacher(), Recipe(epochs=1))
    assert not shop.decoder.packs and len(bank.entries) == 9
    assert Terms.from_bytes(bank.attachments[terms_name(0)], WIDTH).up.any()
    assert shop.corrector(LocalBank(bank)).solve(["3 + 1?"], 2)[0].interventions


class _Silent(nn.Linear):
    @torch.no_grad()
    def forward(self, hidden):
        return super().forward(hidden)


class _Raising(nn.Linear):
    class Kernel(torch.autograd.Function):
        forward = staticmethod(lambda _context, hidden, weight: hidden @ weight.T)

    def forward(self, hidden):
        return self.Kernel.apply(hidden, self.weight)


@pytest.mark.parametrize(
    ("kernel", "cause"), [(_Silent, "layers.4.mlp.up_proj, a _Silent"), (_Raising, "its backward pass fails")]
)
def test_a_kernel_with_no_backward_pass_is_named_before_the_teacher_is_asked(tiny, grader, kernel, cause):
    model, teacher = tiny_model().requires_grad_(False), ReferenceTeacher()
    model.model.layers[4].mlp.up_proj.__class__ = kernel
    teacher.solve = teacher.advise = lambda _: pytest.fail("the teacher was asked")
    shop = workshop((model, tiny[1]), grader)
    with pytest.raises(InvalidInput, match=cause):
        build(shop, generate_problems(9), teacher, Recipe())
    assert cause in check_model(shop.decoder).gradient_fault


def test_a_check_finds_a_cache_that_keeps_its_corrections(tiny, monkeypatch):
    assert check_model(Decoder(*tiny)).exact
    decoder = Decoder(*tiny)
    monkeypatch.setattr(PackedRunner, "rewrite", lambda *_: None)
    assert not check_model(decoder).exact


def test_a_rank_makes_its_own_accelerator_the_current_one(monkeypatch):
    chosen = []
    monkeypatch.setenv("WORLD_SIZE", "4")
    monkeypatch.setenv("LOCAL_RANK", "3")
    monkeypatch.setattr(torch.accelerator, "current_accelerator", lambda **_: torch.device("cuda"))
    monkeypatch.setattr(torch.accelerator, "device_count", lambda: 4)
    monkeypatch.setattr(torch.accelerator, "set_device_index", chosen.append)
    for name in ("init_process_group", "get_rank", "get_world_size", "destroy_process_group"):
        monkeypatch.setattr(team.distributed, name, lambda *_, **__: 0)
    with team.joining():
        assert chosen == [torch.device("cuda:3")]


@pytest.mark.skipif(not torch.accelerator.is_available(), reason="there is no GPU")
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("family", ["llama", "gemma2", "gpt_oss", "lfm2"])
def test_on_a_gpu_decoding_is_exact_and_gradients_are_sound(tiny, family, dtype):
    model = recent_model(family) if family in RECENT else tiny_model(family)
    found = check_model(Decoder(model.to(torch.accelerator.current_accelerator(), dtype), tiny[1]))
    assert (found.exact, found.gradient_fault, found.path) == (
        True,
        "",
        "stacked rows" if family == "lfm2" else "packed rows",
    )
