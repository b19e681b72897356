"""Publishing beside other people. The vectors are random, since what is kept does not depend on a model."""

import dataclasses
import itertools
import random

import pytest

from rlc_builder import forget
from rlc_builder.releasing.changes import carry
from rlc_builder.releasing.release import Release
from rlc_builder.teaching.edits import fitted_part, graft, noted, pattern_evidence, taught_part, taught_rows
from rlc_client import Conflict
from rlc_proto.manifest import Evidence
from tests.support.banks import random_bank, with_skills, with_taught
from tests.support.commands import as_json, invoke

MODEL, SEEDS = "org/model", itertools.count(1)
FITTED = [item.problem for item in random_bank(6).entries.evidence]


def built(layer=3, problems=FITTED, **fields):
    bank = with_skills(random_bank(len(problems), seed=next(SEEDS), layer=layer, **fields), [0])
    entries = dataclasses.replace(bank.entries, evidence=[Evidence(problem=each) for each in problems])
    return bank.derive(entries)


def lessons(bank, evidence):
    made = taught_part(with_taught(fitted_part(bank), [item.problem or None for item in evidence], seed=next(SEEDS)))
    files = taught_part(with_taught(fitted_part(bank), ["any"])).attachments  # so that they all share one skill
    return made.derive(dataclasses.replace(made.entries, evidence=evidence), files)


def reteach(bank, taught):
    return graft(bank, lessons(bank, list(taught.entries.evidence)))


def refitted(parent, layer=None):
    problems = [item.problem for item in fitted_part(parent).entries.evidence]
    child = built(parent.manifest.layer if layer is None else layer, problems).derive(parent=parent.manifest.address)
    return reteach(child, taught_part(parent)) if parent.manifest.taught else child


@pytest.fixture
def prod(service, name):
    service.publish(built(), name, tags=["prod"])
    return f"{name}:prod"


@pytest.fixture
def teach(service):
    def begin(address, question, answer="a", tags=("prod",), now=True):
        release = Release.begin(service, address, tags=tags)
        start = release.download(service)
        item = pattern_evidence(question) if isinstance(question, list) else Evidence(problem=question, answer=answer)
        new = lessons(start, [item])

        def finish():
            return release.edit(
                service,
                start,
                lambda bank: noted(carry(bank, new, taught_rows(new), reteach), {"taught": "1"}),
                reteach,
            )

        return finish() if now else finish

    return begin


@pytest.fixture
def refit(service):
    def begin(address, layer=None, tags=("prod",), model=reteach, **options):
        release = Release.begin(service, address, tags=tags)
        child = refitted(release.download(service), layer)
        return lambda: release.publish(service, child, model, **options)

    return begin


@pytest.fixture
def held(service):
    def read(address):
        """(fixes with their answers, fitted problems)"""
        bank = service.download(address)
        fixes = [(item.problem or item.guidance, item.answer) for item in taught_part(bank).entries.evidence]
        assert len(fixes) == len(dict(fixes))
        return dict(fixes), [item.problem for item in fitted_part(bank).entries.evidence]

    return read


@pytest.mark.parametrize("layer", [3, 1])
def test_what_is_forgotten_rolled_back_or_taught_during_a_refit_stays_so(service, prod, teach, refit, held, layer):
    for question in ("kept", "forgotten", "changed", ["kept", "forgotten"], "rolled back"):
        teach(prod, question)
    finish = refit(prod, layer)
    service.roll_back(prod)
    forget(service, prod, ["forgotten", FITTED[0]], tags=["prod"])
    for question in ("changed", "new", ["kept", "new"]):
        teach(prod, question, "b")
    assert finish().layer == layer == service.manifest(prod).layer
    assert held(prod) == ({"kept": "a", "changed": "b", "new": "b", '["kept", "new"]': ""}, FITTED[1:])


def test_a_rollback_to_the_version_as_built_takes_the_only_fix_out_of_a_refit(service, prod, teach, refit, held):
    teach(prod, "bad")
    finish = refit(prod)
    service.roll_back(prod)
    assert held(finish().address) == ({}, FITTED)


def test_a_refit_of_an_older_version_gets_what_the_tag_has_done_since(service, name, prod, teach, refit, held):
    teach(prod, "forgotten")
    forget(service, prod, ["forgotten", FITTED[0]], tags=["prod"])
    teach(prod, "new")
    assert held(refit(f"{name}:2")().address) == ({"new": "a"}, FITTED[1:])


def test_a_candidate_that_forgot_a_fix_does_not_get_it_back_from_the_tag(service, name, prod, teach, refit, held):
    teach(prod, "forgotten")
    forget(service, prod, ["forgotten"])
    assert held(refit(name)().address) == ({}, FITTED)


def test_a_rolled_back_fix_does_not_return_by_being_the_newest_version(service, prod, teach, held, caplog):
    teach(prod, "bad")
    service.roll_back(prod)
    assert held(teach(prod, "good", tags=()).address)[0] == {"good": "a"}
    assert "is not carried over" in caplog.text


@pytest.mark.parametrize("rival", ["build", "retune", "router", "untag"])
def test_a_change_that_cant_be_merged_is_refused_and_the_work_is_kept(service, name, prod, refit, rival, tmp_path):
    finish, start = refit(prod, rescue=tmp_path), service.download(prod)
    rivals = {
        "build": built(1),
        "retune": start.derive(settings=start.manifest.settings.replace(top_k=1)),
        "router": start.derive(attachments={"router/weights": b"1"}),
    }
    service.publish(rivals[rival], name, tags=["prod"]) if rival in rivals else service.delete_tag(prod)
    newest = service.manifest(name).address
    with pytest.raises(Conflict, match=r"meanwhile.*Nothing is published") as refusal:
        finish()
    (file,) = tmp_path.glob("*.safetensors")
    assert str(file) in str(refusal.value) and service.manifest(name).address == newest
    assert service.import_file(file, name).parent == start.manifest.address


def test_a_tag_that_keeps_moving_is_never_published_over(service, prod, teach, refit, held, monkeypatch):
    finish, publish, numbers = refit(prod), service.publish, itertools.count()

    def overtaken(contents, *arguments, **options):
        if "taught" not in contents.manifest.origin:
            teach(prod, f"fix {next(numbers)}")
        return publish(contents, *arguments, **options)

    monkeypatch.setattr(service, "publish", overtaken)
    monkeypatch.setattr("rlc_builder.releasing.release._TRIES", 3)
    with pytest.raises(Conflict, match="changed 3 times"):
        finish()
    assert len(held(prod)[0]) == 3


@pytest.mark.parametrize("tags", [["prod"], []])
def test_a_build_copies_fixes_where_it_can_and_teaches_them_again_elsewhere(service, name, prod, teach, held, tags):
    old = taught_part(service.download(teach(prod, "fix").address)).entries.process.tobytes()
    for child, copied in ((built(), True), (built(system_prompt="Other."), False), (built(1), False)):
        made = Release.begin(service, name=name, tags=tags, model=MODEL).publish(service, child, reteach)
        assert held(made.address)[0] == {"fix": "a"}
        assert (taught_part(service.download(made.address)).entries.process.tobytes() == old) == copied
    dropping = Release.begin(service, name=name, tags=tags, model=MODEL, drop_fixes=True)
    assert held(dropping.publish(service, built(), reteach).address)[0] == {}


def test_a_fix_that_cant_be_carried_stops_a_tag_and_is_warned_of_without_one(service, name, prod, teach, caplog):
    teach(prod, "fix")
    release, stepwise = Release.begin(service, name=name, tags=["prod"], model=MODEL), random_bank()
    with pytest.raises(Conflict, match="--drop-fixes"):
        release.check(service, [stepwise.manifest])
    for child, cause in ((stepwise, "without skills"), (built(1), "takes the model")):
        with pytest.raises(Conflict, match=f"{cause}.*--drop-fixes"):
            release.publish(service, child)
    assert Release.begin(service, name=name, model=MODEL).publish(service, stepwise).version == 3
    assert "so this version lacks them" in caplog.text


def test_a_merge_and_a_share_keep_the_fixes_of_the_tag_that_they_take(service, target, name, prod, teach, held):
    teach(prod, "fix")
    extra = service.publish(built(problems=["extra"]), f"{name}-extra").address
    options = "--tag", "prod", "--server", target
    as_json("rlc-bank", "merge", f"{name}:1", extra, "--name", name, *options)
    assert held(prod) == ({"fix": "a"}, [*FITTED, "extra"])
    whole = as_json("rlc-bank", "merge", name, extra, "--name", name, *options)
    assert (whole["version"], whole["tags"]) == (5, ["prod"])
    as_json("rlc-bank", "merge", f"{name}:1", extra, "--name", name, *options, "--drop-fixes")
    assert held(prod)[0] == {}

    share, theirs = ("rlc-bank", "share", f"{MODEL}/any/{prod}", "--to", "b", "--num-layers", 6), f"b/any/{prod}"
    as_json(*share, *options)
    teach(theirs, "theirs")
    as_json(*share, *options)
    assert held(theirs)[0] == {"theirs": "a"}
    with pytest.raises(Conflict, match="is stored, but not tagged"):
        as_json(*share, "--layer", 1, *options)
    assert service.manifest(theirs).layer == 3


def test_an_import_stays_as_it_is_and_names_the_fixes_that_it_lacks(service, target, name, prod, teach, tmp_path):
    exported = service.export_file(prod, tmp_path / "bank")
    taught = teach(prod, "fix")
    done = invoke("rlc-bank", "import", tmp_path / "bank", name, "--tag", "prod", "--server", target)
    assert f"lacks 1 taught entries of {taught.address}" in done.stderr
    assert service.manifest(prod).content_hash == exported.content_hash


def test_a_service_that_knows_no_layerless_address_is_published_to_as_carefully(service, prod, teach, refit, held):
    service.resolves_layers = False
    finish = refit(prod)
    teach(prod, "fix")
    assert held(finish().address)[0] == {"fix": "a"}


@pytest.mark.parametrize("seed", range(3))
def test_in_a_random_history_nothing_acknowledged_is_undone(service, prod, teach, refit, held, seed):
    rng, history, pending, done = random.Random(seed), [({}, FITTED)], [], 0
    for step in range(24):
        (fixes, fitted), action = history[-1], rng.choice(["teach", "refit", "finish", "finish", "forget", "back"])
        if action == "teach":
            question = f"question {rng.randrange(4)}"
            pending.append((teach(prod, question, str(step), now=False), {question: str(step)}))
        elif action == "refit":
            pending.append((refit(prod, rng.choice([1, 3])), {}))
        elif action == "finish" and pending:
            finish, added = pending.pop(rng.randrange(len(pending)))
            try:
                finish()
            except Conflict:
                assert not added
            else:
                history, done = [*history, (fixes | added, fitted)], done + 1
        elif action == "forget" and len(fitted) > 1:
            gone = rng.choice([*fixes, fitted[0]])
            forget(service, prod, [gone], tags=["prod"])
            history.append(({q: a for q, a in fixes.items() if q != gone}, [q for q in fitted if q != gone]))
        elif action == "back" and len(history) > 1:
            service.roll_back(prod)
            history.pop()
        assert held(prod) == history[-1], (step, action)
    assert done
