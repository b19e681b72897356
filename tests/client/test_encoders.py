import json
import shutil
import subprocess
import sys

import numpy as np
import pytest
import torch
from huggingface_hub import hf_hub_download
from transformers import AutoConfig, AutoModel

from rlc_client import InvalidInput, ModelMismatch
from rlc_client.encoders.loading import ENGLISH, find_encoder, load_encoder
from rlc_client.encoders.sentences import FILES

TEXTS = ["Will it rain in Oslo on Monday?", "", "My card has not arrived yet, and it has been two weeks. ✓"]


@pytest.fixture
def copy(tmp_path):
    for name in FILES:
        (tmp_path / "encoder" / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(hf_hub_download(ENGLISH.name, name, revision=ENGLISH.revision), tmp_path / "encoder" / name)
    return tmp_path / "encoder"


def edit(path, **changes):
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


@torch.no_grad()
def in_transformers(folder, tokenizer, pool):
    model = AutoModel.from_pretrained(folder)
    states = (model(torch.tensor([tokenizer.encode(text).ids])).last_hidden_state[0] for text in TEXTS)
    return torch.nn.functional.normalize(torch.stack([pool(each) for each in states])).numpy()


def test_the_default_gives_transformers_vectors_alone_and_in_a_batch(copy):
    encoder = load_encoder(ENGLISH)
    wanted = in_transformers(copy, encoder.tokenizer, lambda states: states.mean(dim=0))
    assert np.linalg.norm(encoder.encode(TEXTS) - wanted, axis=1).max() < 3e-3
    assert np.allclose(encoder.encode(TEXTS[2:]), encoder.encode(TEXTS)[2:], atol=1e-5)


def test_a_roberta_that_pools_by_its_first_token_gives_transformers_vectors(copy):
    sizes = {"hidden_size": 16, "intermediate_size": 32, "num_hidden_layers": 2, "num_attention_heads": 2}
    config = AutoConfig.for_model("xlm-roberta", vocab_size=30522, initializer_range=0.3, **sizes)
    torch.manual_seed(0)
    AutoModel.from_config(config).save_pretrained(copy)
    edit(copy / FILES[4], pooling_mode_cls_token=True, pooling_mode_mean_tokens=False)
    encoder = find_encoder(str(copy))
    assert np.allclose(encoder.encode(TEXTS), in_transformers(copy, encoder.tokenizer, lambda s: s[0]), atol=2e-3)
    assert (encoder.record.name, encoder.record.revision, encoder.record.width) == (str(copy), "", 16)


def test_a_long_message_is_not_judged_by_its_opening():
    weather, cooking = "Will it rain in Oslo on Monday, and how cold is it? ", "Fry the onions, then add the rice. "
    long, opening, rest = load_encoder(ENGLISH).encode([12 * weather + 3000 * cooking, weather, cooking])
    assert long @ rest > 2 * long @ opening


def test_a_copy_of_the_default_keeps_its_name_and_other_files_are_refused(copy, monkeypatch):
    assert find_encoder(str(copy)).record == ENGLISH
    edit(copy / "config.json", note="changed")
    record = find_encoder(str(copy)).record
    moved = copy.rename(copy.with_name("moved"))
    with pytest.raises(InvalidInput, match="RLC_ENCODERS"):
        load_encoder(record)
    with pytest.raises(ModelMismatch, match="checksum"):
        load_encoder(ENGLISH.replace(name=str(moved), revision=""))
    monkeypatch.setenv("RLC_ENCODERS", str(moved))
    assert load_encoder(record).record == record


@pytest.mark.parametrize(
    ("file", "changes", "cause"),
    [
        ("config.json", {"model_type": "mpnet"}, "mpnet"),
        ("config.json", {"num_hidden_layers": 7}, "lacks 'encoder.layer.6"),
        (FILES[4], {"pooling_mode_max_tokens": True}, "pools by"),
        ("tokenizer.json", {"model": None}, "can't serve"),
    ],
)
def test_an_encoder_that_cannot_run_is_refused_with_its_cause(copy, file, changes, cause):
    edit(copy / file, **changes)
    with pytest.raises(InvalidInput, match=cause):
        find_encoder(str(copy))


def test_encoding_imports_no_torch():
    program = "import sys; from rlc_client.encoders.loading import *; load_encoder(ENGLISH).encode(['a'])"
    assert subprocess.check_output([sys.executable, "-c", f"{program}; print('torch' in sys.modules)"]) == b"False\n"
