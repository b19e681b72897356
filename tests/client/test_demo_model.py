"""Wherever the demo model comes from, it is one file."""

import filecmp

import huggingface_hub
import pytest

from rlc_client import InvalidInput, RlcError
from rlc_client.engines.demo import HUB_MODEL, HUB_REVISION, demo_gguf


@pytest.fixture
def known(monkeypatch, tmp_path):
    """The file, with the cache then emptied."""
    path = demo_gguf().resolve()
    monkeypatch.setenv("RLC_CACHE", str(tmp_path / "empty"))
    monkeypatch.delenv("RLC_DEMO_GGUF", raising=False)
    return path


@pytest.fixture
def published():
    if not huggingface_hub.try_to_load_from_cache(HUB_MODEL, "model.safetensors", revision=HUB_REVISION):
        pytest.skip(f"{HUB_MODEL} has not been fetched")


def test_the_publishers_weights_quantise_to_it(published, known):
    assert demo_gguf() != known and filecmp.cmp(demo_gguf(), known, shallow=False)


def test_other_weights_are_refused_and_not_kept(published, known, monkeypatch, tmp_path):
    monkeypatch.setattr("rlc_client.engines.demo_quantising._HEADS", {"attn_q": 3, "attn_k": 3})
    with pytest.raises(RlcError, match=r"did not quantise to .* RLC_DEMO_GGUF"):
        demo_gguf()
    assert not list(tmp_path.rglob("*.gguf"))


def test_without_the_hub_the_error_names_the_variable_and_its_file_is_checked(known, monkeypatch):
    def refuse(*_, **__):
        raise ConnectionError("no route")

    monkeypatch.setattr(huggingface_hub, "hf_hub_download", refuse)
    with pytest.raises(RlcError, match=r"hub did not give .*no route.* RLC_DEMO_GGUF"):
        demo_gguf()
    monkeypatch.setenv("RLC_DEMO_GGUF", __file__)
    with pytest.raises(InvalidInput, match="is not the demo model"):
        demo_gguf()
    monkeypatch.setenv("RLC_DEMO_GGUF", str(known))
    assert demo_gguf() != known and filecmp.cmp(demo_gguf(), known, shallow=False)
