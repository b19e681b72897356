"""`rlc transfer` and `rlc-bank share`, as they are typed."""

import json
import weakref
from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import click
import numpy as np
import pytest

from rlc_builder.transfer import methods
from rlc_cli.options.model import Host
from rlc_client import BankClient, Corrector, InvalidInput, LocalBank, ModelMismatch
from rlc_proto.bankfile import write_bank_file
from rlc_proto.contents import Contents, Entries
from rlc_proto.manifest import Evidence
from tests.support.banks import random_bank
from tests.support.commands import as_json, invoke
from tests.support.maps import random_map
from tests.support.models import as_steps, naive_steps, tiny_model, workshop
from tests.support.relatives import few_everyday_prompts, named, other_tokenizer, rotated

BRIEF = "--max-new-tokens", 4
EVIDENCE = [
    Evidence(
        problem=f"{a} + {b}?", answer=str(a + b), prefix=prefix, bad_step="No.", guidance="Add.", corrected_step=step
    )
    for a, b in zip(range(30), range(70, 10, -2), strict=True)
    for prefix, step in (("", f"{b} + {a}\n\n"), (f"{b} + {a}\n\n", str(a + b)))
]


def paper_bank(pair, evidence, layer, **settings):
    """The paper's vectors in this model, from advice that no teacher gave."""
    shop = workshop(pair, None)
    vectors = np.random.default_rng(0).standard_normal((3, len(evidence), shop.decoder.anatomy.width))
    blank = Contents(shop.manifest(layer, name="math"), Entries(*vectors, evidence))
    made = methods.replay(shop, blank, [layer]).bank
    return made.derive(origin={"recipe": "paper"}, parent="", settings=settings)


@pytest.fixture(autouse=True)
def quick(target, monkeypatch, isolated):
    monkeypatch.setenv("RLC_SERVER", target)
    with few_everyday_prompts(3):
        yield


@pytest.fixture(scope="module")
def folders(tiny, tmp_path_factory):
    root = tmp_path_factory.mktemp("relatives")
    wide = tiny_model(seed=1, hidden_size=48, num_hidden_layers=4), other_tokenizer()
    for name, pair in (("home", tiny), ("rotated", (rotated(tiny[0]), tiny[1])), ("wide", wide)):
        for part in pair:
            part.save_pretrained(root / name)
    return root


@pytest.fixture(scope="module")
def contents(tiny):
    return paper_bank(tiny, EVIDENCE, 2, threshold=0.5).derive(model="home")


@pytest.fixture
def address(service, contents, name):
    return service.publish(contents, name).address


def test_auto_runs_one_model_after_the_other_and_publishes_its_choice(address, folders, service, monkeypatch):
    load, loaded = Host.load, []

    def alone(host, device=None):
        assert not any(model() for model in loaded)
        decoder = load(host, device)
        loaded.append(weakref.ref(decoder.anatomy.model))
        return decoder

    monkeypatch.setattr(Host, "load", alone)
    options = "--from", folders / "home", "--to", folders / "rotated", *BRIEF, "--tag", "new"
    made = as_json("rlc", "transfer", address, *options)
    tried = {each["method"]: each for each in made["tried"]}
    assert len(loaded) == 2 and made["method"] in ("align", "replay") and made["tags"] == ["new"]
    assert {name: each["diagnosis"]["unfit"] for name, each in tried.items()} == {
        "direct": True,
        "align": False,
        "replay": False,
    }
    assert tried["align"]["alignment"]["same_neighbours"] >= 0.95 and tried["replay"]["validation"]["total"] == 4
    stored = service.manifest(made["address"])
    assert (stored.model, stored.parent, stored.origin["transfer"]) == ("rotated", address, made["method"])
    assert "agreement of states" in stored.origin["diagnosis"] and "right of 4" in stored.origin["choice"]


def test_two_sites_align_by_files_and_the_service_applies_the_map(address, folders, service, tmp_path):
    states, mapping = tmp_path / "states", tmp_path / "map"
    assert as_json("rlc", "transfer", address, "--from", folders / "home", "--save-states", states)["source"] == address
    options = "--to", folders / "wide", "--method", "align", "--source-states", states
    rehearsed = as_json("rlc", "transfer", address, *options, "--save-map", mapping, "--dry-run")
    assert rehearsed["address"] is None and address.rpartition("/")[2] not in str(service.versions("wide"))
    assert "held-out" in rehearsed["diagnosis"]["warnings"][0]
    shared = as_json("rlc-bank", "share", address, "--to", "wide", "--map", mapping)
    assert (shared["width"], shared["layer"], shared["settings"]) == (48, 1, rehearsed["settings"])
    assert as_json("rlc", "transfer", address, *options)["content_hash"] == shared["content_hash"]
    answer = as_json("rlc", "solve", "3 + 4?", "--model", folders / "wide", "--bank", shared["address"], *BRIEF)
    assert answer["steps"][0]["best_similarity"] is not None

    with pytest.raises(InvalidInput, match=r"states are of home/2 .* the bank is of wide/1"):
        invoke("rlc", "transfer", shared["address"], *options)
    with pytest.raises(InvalidInput, match="map: it is not an rlc-states file: its format is 'rlc-map'"):
        invoke("rlc", "transfer", address, *options[:-1], mapping)


def test_replay_moves_a_bank_to_another_layer_and_auto_says_what_it_left_out(address, folders):
    done = invoke("rlc", "transfer", address, "--to", folders / "home", "--method", "replay", "--layer", "-2")
    assert done.stdout.strip() == address.replace("/2/", "/4/")
    done = invoke("rlc", "transfer", address, "--to", folders / "wide", *BRIEF)
    assert done.stdout.startswith("wide/1/")
    assert "Not by direct: " in done.stderr and "has 48" in done.stderr and "align:" not in done.stderr
    with pytest.raises(InvalidInput, match=r"can't load model home.*with --from"):
        invoke("rlc", "transfer", address, "--to", folders / "wide", "--method", "align")


def test_a_direct_transfer_warns_and_copies_nothing(address, folders, service):
    done = invoke("rlc", "transfer", address, "--to", folders / "rotated", "--method", "direct")
    assert "so it is unfit" in done.stderr and "never fire" in done.stderr
    made = service.manifest(done.stdout.strip())
    assert (made.shared_from, made.content_hash) == (address, service.manifest(address).content_hash)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ((), "give the target model"),
        (("--save-states", "x", "--save-map", "y"), "give the target model"),
        (("--to", "m", "--method", "replay", "--from", "x"), "for align, not replay"),
        (("--to", "m", "--source-states", "x", "--from", "y"), "takes the place of"),
        (("--to", "m", "--layers", "1,2"), "for --method replay"),
        (("--to", "m", "--method", "align", "--targets", "own"), "for --method replay"),
        (("--to", "m", "--save-map", "no/such/file"), "no folder no/such"),
    ],
)
def test_flags_that_contradict_are_refused_at_once(options, cause):
    with pytest.raises(click.UsageError, match=cause):
        invoke("rlc", "transfer", "math", *options)


def test_a_wrong_target_is_told_before_any_model_loads(address, folders, monkeypatch):
    monkeypatch.delattr(Host, "load")
    for options, cause in (((folders / "nowhere",), "does not exist"), ((folders / "wide", "--layer", 4), "outside")):
        with pytest.raises(InvalidInput, match=cause):
            invoke("rlc", "transfer", address, "--from", folders / "home", "--to", *options)


def test_share_reads_a_folders_shape_and_names_the_command_that_works(address, folders, tmp_path):
    assert as_json("rlc-bank", "share", address, "--to", folders / "rotated")["address"].startswith("rotated/2/")
    with pytest.raises(InvalidInput, match=f"wide has 48.*`rlc transfer {address} --to {folders}/wide`"):
        invoke("rlc-bank", "share", address, "--to", folders / "wide")
    with pytest.raises(click.UsageError, match=r"is 9, but the config.json of wide says 4"):
        invoke("rlc-bank", "share", address, "--to", folders / "wide", "--num-layers", 9)
    (tmp_path / "config.json").write_text(json.dumps([1]))
    with pytest.raises(click.ClickException, match="not a model's configuration"):
        invoke("rlc-bank", "share", address, "--to", tmp_path)


def test_share_finds_a_hub_models_width_in_the_local_cache(address, tmp_path, monkeypatch):
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(tmp_path))
    cached = tmp_path / "models--org--small"
    for path, text in (("refs/main", "abc"), ("snapshots/abc/config.json", '{"text_config": {"hidden_size": 16}}')):
        (cached / path).parent.mkdir(parents=True)
        (cached / path).write_text(text)
    with pytest.raises(InvalidInput, match="org/small has 16"):
        invoke("rlc-bank", "share", address, "--to", "org/small", "--num-layers", 8)


def test_a_file_that_is_no_whole_map_is_named(address, service, tmp_path):
    good = random_map(service.manifest(address))
    write_bank_file(tmp_path / "bank", random_bank().manifest, random_bank().parts())
    (tmp_path / "cut").write_bytes(good.to_bytes()[:-9])
    (tmp_path / "other").write_bytes(good.to_bytes().replace(b'width\\":12', b'width\\":13'))
    good.keys[0, 0] = np.nan
    (tmp_path / "nan").write_bytes(good.to_bytes())
    causes = {"bank": "format is 'rlc-bank'", "cut": "cut off", "other": "shape", "nan": "NaN", "none": "No such file"}
    for file, cause in causes.items():
        with pytest.raises(InvalidInput, match=f"{file}: .*{cause}"):
            invoke("rlc-bank", "share", address, "--to", "wide", "--map", tmp_path / file)


def test_the_mechanism_from_14b_to_32b_at_true_width_and_depth(tiny, target, name, tmp_path, caplog):
    """Random weights with narrow inner sizes: this shows where the vectors go, not that they help."""
    narrow = {"hidden_size": 5120, "intermediate_size": 2, "num_attention_heads": 1, "num_key_value_heads": 1}
    pairs = [
        (named(tiny_model("qwen2", depth, num_hidden_layers=depth, **narrow | {"head_dim": 2}), model), tiny[1])
        for model, depth in (("Qwen/Qwen2.5-14B-Instruct", 48), ("Qwen/Qwen2.5-32B-Instruct", 64))
    ]
    built = paper_bank(pairs[0], EVIDENCE[:3], 44, threshold=-1, alpha_process=2, alpha_result=1)
    write_bank_file(tmp_path / "file", built.manifest, built.parts())
    small = as_json("rlc-bank", "import", tmp_path / "file", name)["address"]
    to_32b = "--to", "Qwen/Qwen2.5-32B-Instruct", "--num-layers", 64, "--width", 5120
    large = as_json("rlc-bank", "share", small, *to_32b)["address"]
    assert (small, large) == (f"Qwen/Qwen2.5-14B-Instruct/44/{name}:1", f"Qwen/Qwen2.5-32B-Instruct/60/{name}:1")

    together = Barrier(2, timeout=300)

    def host(pair, address):
        with BankClient(target) as service:
            corrector = Corrector(*pair, service.open(address), strict=True)
            together.wait()
            return corrector.solve(["7?"], 4)[0]

    with ThreadPoolExecutor(2) as pool:
        answers = list(pool.map(host, pairs, (small, large)))
    (warning,) = caplog.messages
    assert f"bank {large} is shared from {small}" in warning
    for pair, answer, layer in zip(pairs, answers, (44, 60), strict=True):
        moved = built.derive(num_layers=layer + 4, layer=layer)
        assert as_steps(answer) == naive_steps(*pair, moved, "7?", 4)
        assert answer.token_ids != Corrector(*pair, None, system_prompt="Be brief.").solve(["7?"], 4)[0].token_ids
    with pytest.raises(ModelMismatch, match=r"48 blocks, this model has 64.*rlc transfer"):
        Corrector(*pairs[1], LocalBank(built))

    invoke("rlc-bank", "delete", small)
    with BankClient(target) as service:
        assert service.verify(large).entries == 3
