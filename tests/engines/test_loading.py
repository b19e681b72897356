"""What an engine refuses at start-up, and what is its own."""

import logging
import signal
import subprocess
import sys
from importlib.util import find_spec

import numpy as np
import pytest

from rlc_client import Corrector, InvalidInput, LocalBank, MissingExtra, load_model
from rlc_client.method import routers
from rlc_client.method.corrections import Pass
from rlc_client.method.decoder import Decoder
from rlc_client.method.steps import Codec
from rlc_proto.contents import Contents, Entries
from rlc_proto.manifest import Evidence, Manifest
from tests.engines.support import ENGINE, only_on, stepwise

others = only_on("vllm", "llama.cpp")


@others
@pytest.mark.parametrize(("fault", "cause"), [("hidden", "does not show"), ("lost", "whole"), ("stale", "trace")])
def test_an_engine_that_fails_its_trial_is_refused(reference, monkeypatch, fault, cause):
    edit = Pass.edit
    if fault == "hidden":
        monkeypatch.setattr(Pass, "edit", lambda self, block, out: out if block == 3 else edit(self, block, out))
    elif fault == "lost":
        monkeypatch.setattr(Pass, "_group", lambda *_: [])
    else:
        monkeypatch.setattr("rlc_client.method.engine.Row.stale", property(lambda _: None, lambda *_: None))
    with pytest.raises(InvalidInput, match=f"exactly: .*{cause}"), reference.loaded():
        pass


BAD_OPTIONS = {
    "transformers": [({"cache_tokens": "many"}, "cache_tokens"), ({"no_such": 1}, "no_such")],
    "llama.cpp": [
        ({"no_such": 1}, "no option no_such"),
        ({"kv_unified": False}, "no option kv_unified"),
        ({"n_ctx": -1}, "n_ctx is -1"),
        ({"n_threads": "two"}, "n_threads is 'two'"),
        ({"device": "cuda:1"}, "without a GPU backend"),
    ],
    "vllm": [
        ({"no_such": 1}, "no engine argument no_such"),
        ({"speculative_config": {"method": "ngram"}}, "speculative decoding"),
        ({"pipeline_parallel_size": 2}, "pipeline parallelism"),
        ({"tensor_parallel_size": 3}, "divisible"),
        ({"device": "cuda:1"}, "cuda:1"),
    ],
}


@pytest.mark.parametrize(("options", "cause"), BAD_OPTIONS[ENGINE])
def test_a_bad_option_is_named(reference, options, cause):
    with pytest.raises(InvalidInput, match=cause), reference.loaded(**options):
        pass


@pytest.mark.parametrize("name", ["missing.gguf", "damaged.gguf", "."])
def test_what_is_not_a_model_is_named(tmp_path, name):
    (tmp_path / "damaged.gguf").write_bytes(b"GGUF" + bytes(100))
    with pytest.raises(InvalidInput, match=tmp_path.name):
        load_model(tmp_path / name, engine=ENGINE)


@only_on("vllm")
@pytest.mark.parametrize("release", ["0.31.0", "0.33.1", "0.320.0"])
def test_an_untested_release_of_vllm_is_refused_by_name(monkeypatch, release):
    monkeypatch.setattr("rlc_client.engines.vllm.loading.version", lambda _: release)
    with pytest.raises(InvalidInput, match=f"vLLM {release} is installed, and only 0.32"):
        load_model("demo", engine="vllm")


@only_on("vllm")
def test_clean_blocks_are_still_shared(reference):
    with reference.loaded() as (model, tokenizer):
        corrector, found = Corrector(model, tokenizer, LocalBank(stepwise())), []
        find = model.scheduling._stock_find
        model.scheduling._stock_find = lambda request: found.append(find(request)) or found[-1]
        for _ in range(2):
            corrector.solve(["7" * 80], 4)
    assert [tokens for _, tokens, _ in found] == [0, 96]


@pytest.fixture(scope="module")
def demo():
    return load_model("demo", engine=ENGINE)


@only_on("llama.cpp")
class TestLlamaCpp:
    def test_there_is_no_torch_and_a_router_that_needs_it_says_so(self, reference):
        assert not find_spec("torch") and not find_spec("transformers")
        bank = LocalBank(stepwise(attachments={f"{routers.CLASSIFIER}config.json": b"{}"}))
        with reference.loaded() as pair:
            with pytest.raises(MissingExtra, match="--no-router"):
                Corrector(*pair, bank)
            assert Corrector(*pair, bank, use_router=False).solve(["7?"], 1)[0].interventions

    def test_the_files_own_tokenizer_and_template_make_transformers_prompts(self, demo, reference):
        earlier = [{"role": "user", "content": "Hi"}, {"role": "assistant", "content": "Yes.\n\nGo on , then ."}]
        chats = ["What is 17 * 23?", "Größe: 3 m² 🙂 三", [*earlier, {"role": "user", "content": "7 , or 8 ?"}]]
        codec = Codec(*demo)
        assert [codec.prompt(chat, "Be brief.") for chat in chats] == reference("demo_prompts", chats)
        assert codec.decode(codec.encode("a , b 🙂 .<|im_end|>")) == "a , b 🙂 ."

    @pytest.mark.parametrize(("threshold", "warned"), [(0.9995, True), (0.5, False)])
    def test_a_bank_from_full_weights_is_checked_against_quantised_ones(
        self, demo, reference, caplog, threshold, warned
    ):
        questions = [f"What is {n} times {n + 3}, less {2 * n}?" for n in range(8)]
        keys = np.array(reference("demo_keys", questions, 20), np.float32)
        shape = {"model": "demo", "num_layers": 30, "layer": 20, "width": 576, "centre": keys.mean(axis=0).tobytes()}
        manifest = Manifest.of(**shape, system_prompt="Be brief.", settings={"threshold": threshold})
        bank = LocalBank(Contents(manifest, Entries(keys, keys, keys, [Evidence(problem=each) for each in questions])))
        with caplog.at_level(logging.WARNING):
            corrector = Corrector.on(Decoder(*demo), bank)
        assert ("would fall from about 100% to 0%" in caplog.text) == warned == bool(caplog.text)
        assert all(answer.interventions != warned for answer in corrector.solve(questions, 1))

    def test_ctrl_c_is_not_swallowed_by_a_callback(self, reference):
        script = f"""
import signal
from rlc_client import Corrector, LocalBank, load_model
from tests.engines.support import skilled
signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background job starts with it ignored
corrector = Corrector(*load_model({reference.path()!r}, engine="llama.cpp"), LocalBank(skilled()))
print(flush=True)
for _ in range(1000):
    corrector.solve(["7?"], 400)
"""
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        with subprocess.Popen([sys.executable, "-c", script], **pipes) as process:
            try:
                process.stdout.readline()
                with pytest.raises(subprocess.TimeoutExpired):
                    process.wait(0.5)
                process.send_signal(signal.SIGINT)
                assert process.communicate(timeout=30)[1].splitlines()[-1] == "KeyboardInterrupt"
            finally:
                process.kill()
