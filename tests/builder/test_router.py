import pytest
import torch

from rlc_builder import router
from rlc_client import Corrector, LocalBank
from rlc_client.method import routers
from rlc_evaluator.problems import Problem
from tests.support.models import WIDTH, tiny_bank, workshop


def test_a_linear_router_learns_a_signal_and_owns_up_to_noise():
    generator, rescued = torch.Generator().manual_seed(0), [True] * 90 + [False] * 30
    noise = 50 + torch.randn(120, WIDTH, generator=generator)
    states = noise + torch.tensor(rescued)[:, None] * torch.ones(WIDTH)
    trained = router.train_linear(states, rescued)
    loaded = routers.load_router(LocalBank(router.with_router(tiny_bank(), trained, "linear")), torch.device("cpu"))
    assert (trained.balanced_accuracy > 0.95, trained.gain > 25) == (True, True)
    assert [p >= 0.5 for p in loaded.probabilities([], states.numpy())] == rescued
    assert router.train_linear(noise, rescued).gain <= 0


def test_a_classifier_travels_with_its_bank_and_is_used_unasked(tiny, tiny_folder, service, name, tmp_path):
    labels = router.Labels([f"{n} {word}" for n in range(20) for word in ("aaaa", "zzzz")], [True, False] * 20)
    trained = router.train_classifier(labels, str(tiny_folder), torch.device("cpu"), epochs=4, learning_rate=2e-3)
    assert trained.balanced_accuracy == 1
    assert {file.rpartition(".")[2] for file in trained.files} <= {"json", "safetensors", "jinja"}
    service.export_file(
        service.publish(router.with_router(tiny_bank(), trained, "classifier"), name).address, tmp_path / "f"
    )
    bank = service.open(service.import_file(tmp_path / "f", name).address)
    assert [bool(a.interventions) for a in Corrector(*tiny, bank).solve(["77 aaaa", "77 zzzz"], 5)] == [True, False]


def test_a_banks_own_problems_are_labelled_without_their_entries(tiny, grader, monkeypatch):
    shop, tried = workshop(tiny, grader), {}

    def solved(_shop, bank, problems, _label):
        if bank:
            tried.update({p.question: p.question in [item.problem for item in bank.evidence()] for p in problems})
        return [bool(bank) == p.question.endswith("✓") for p in problems]

    monkeypatch.setattr(type(shop), "solved", solved)
    own = [Problem(item.problem, "1") for item in tiny_bank().entries.evidence]
    labels = router.label(shop, tiny_bank(), [*own, *(Problem(f"new {n}", "1") for n in range(10))])
    assert (len(tried), any(tried.values())) == (50, False)
    assert labels.rescued == [question.endswith("✓") for question in labels.questions]
    with pytest.raises(router.TooFewLabels, match="rescued 40 and destroyed 0"):
        router.label(shop, tiny_bank(), own)
