"""A release as a user makes it: building over a taught bank, promoting, and hosts that follow."""

import click
import pytest

from rlc_builder import forget
from rlc_builder.recipes import fitted
from rlc_client import Conflict, Corrector, load_model
from rlc_proto.sharing import Target
from tests.support.commands import as_json, invoke, write_rows
from tests.support.relatives import few_everyday_prompts

FIX = "WHERE DO OWLS SLEEP?"


@pytest.fixture
def common(tiny_folder, target):
    with few_everyday_prompts():
        yield ["--model", tiny_folder, "--server", target, "--max-new-tokens", 4]


@pytest.fixture
def rlc(common):
    return lambda command, *arguments: as_json("rlc", command, *common, *arguments)


def test_builds_and_refits_keep_fixes_and_forgets_and_hosts_follow_them_across_layers(
    rlc, service, tiny_folder, name, tmp_path, monkeypatch
):
    rows = [{"question": f"{word} {n}", "answer": word[0]} for n in range(6) for word in ("up", "down")]
    build = "--problems", write_rows(tmp_path / "train.jsonl", rows), "--name", name, "--epochs", 1, "--tag", "prod"
    prod = f"{name}:prod"
    rlc("teach", "--bank", prod, "--question", FIX, "--answer", "r", "--task", "text")
    host = Corrector(*load_model(tiny_folder), service.open(prod, follow=True))
    with pytest.raises(Conflict, match="--drop-fixes"):
        rlc("build", *build, "--recipe", "stepwise")
    for options, layer, form in ((["--recipe", "skills", "--layer", 2], 2, 2), ([], 0, 4)):
        built = rlc("build", *build, *options)
        assert (host.solve([FIX], 4)[0].text, host.bank.address) == ("r", built["address"])
        assert (host.bank.manifest.layer, host.bank.manifest.format) == (layer, form)

    refit = fitted.refit

    def slowly(*arguments):
        forget(service, prod, [FIX, "up 0"], tags=["prod"])
        return refit(*arguments)

    monkeypatch.setattr(fitted, "refit", slowly)
    refined = rlc("refine", "--bank", prod, "--epochs", 1, "--tag", "prod")
    assert (refined["entries"], service.manifest(prod).version) == (built["entries"] - 2, built["version"] + 2)
    service.share(prod, Target(model=f"other-{name}", num_layers=6, layer=0), tags=["prod"])
    assert rlc("solve", "--bank", prod, FIX)["bank"] == refined["address"]


def test_a_promotion_is_judged_against_the_tags_holder(rlc, common, service, name, tmp_path):
    questions = [f"{mark * 9} {10 + n}" for n, mark in enumerate("#%&@$~=+")]
    rows = [{"question": question, "answer": answer} for question, answer in zip(questions, "qrstuvwz", strict=True)]
    every, most = (write_rows(tmp_path / f"{count}.jsonl", rows[:count]) for count in (8, 7))
    whole = rlc("teach", "--bank", name, "--problems", every, "--task", "text", "--tag", "prod")["address"]
    lacks_last, lacks_first = (forget(service, whole, [questions[n]]).address for n in (-1, 0))

    def promote(candidate, problems, *options):
        result = rlc("eval", "--bank", candidate, "--problems", problems, "--promote", "prod", *options)
        assert result["promoted"] == (service.manifest(f"{name}:prod").address == candidate)
        return result

    worse = promote(lacks_last, every)
    assert (worse["promoted"], worse["holder"]["broken"]) == (False, questions[-1:])
    assert worse["objections"][0] == "it breaks 1 of the holder's right answers and fixes 0"
    unseen = promote(lacks_last, most)
    assert (unseen["objections"], unseen["lost_fixes"]) == (["it loses 1 of the holder's taught fixes"], questions[-1:])

    service.set_tag(lacks_first, "prod")
    assert "it breaks 1, and --max-broken is 0" in promote(lacks_last, every, "--max-broken", 0)["objections"]
    assert promote(whole, every)["revived"] == questions[:1]
    again = rlc("teach", "--bank", lacks_first, "--problems", every)["address"]
    assert promote(again, every, "--max-broken", 0)["promoted"]
    with pytest.raises(click.UsageError, match="condition of --promote"):
        invoke("rlc", "eval", *common, "--problems", every, "--max-broken", 1)
