"""A process with torch and transformers, for tests in environments that lack them, or have other releases.

It makes small random models, as folders and as GGUF files, and runs the naive loop. A line of JSON in, a line out.
"""

import json
import sys
from functools import cache
from pathlib import Path

import gguf
import numpy as np

from rlc_client import load_model
from rlc_client.method.decoder import Decoder
from rlc_client.method.probe import take_probe
from rlc_client.method.steps import Codec
from rlc_proto.bankfile import read_bank_file
from tests.support.models import naive_steps, tiny_model, tiny_tokenizer

SIZES = {"hidden_size": 128, "intermediate_size": 128, "head_dim": 32, "max_position_embeddings": 512}
GRANITE_4 = {"residual_multiplier": 0.5, "attention_multiplier": 0.2, "position_embedding_type": "rope"}
GRANITE_4 |= {"num_local_experts": 0, "shared_intermediate_size": 128, "mamba_n_heads": 8, "mamba_d_head": 32}
GRANITE_4 |= {"mamba_d_state": 16, "mamba_chunk_size": 16}
FAMILIES = {
    "llama": {},
    "granite": {"residual_multiplier": 0.5, "attention_multiplier": 0.2},
    "olmo3": {"sliding_window": 40},
    "lfm2": {"layer_types": ["conv", "full_attention"] * 3, "block_auto_adjust_ff_dim": False},
    "granite-4": {**GRANITE_4, "layer_types": ["attention"] * 6},
    "granite-4-h": {**GRANITE_4, "layer_types": ["mamba", "attention"] * 3},
    "mamba": {"state_size": 8, "intermediate_size": 256},
}
TOKENIZER = tiny_tokenizer()


@cache
def model_of(family, seed=0):
    kind = "granitemoehybrid" if family.startswith("granite-4") else family
    return tiny_model(kind, seed, **SIZES | {"initializer_range": 0.1} | FAMILIES[family])


def save(family, folder, as_gguf):
    if as_gguf:
        return write_gguf(model_of(family), Path(folder) / f"{family}.gguf")
    for part in (model_of(family), TOKENIZER):
        part.save_pretrained(Path(folder) / family)
    return str(Path(folder) / family)


def naive(family, bank, prompts, budget, guess):
    contents, model = read_bank_file(Path(bank)), model_of(family)
    blocks = model.base_model.layers
    return [naive_steps(model, TOKENIZER, contents, prompt, budget, blocks, guess) for prompt in prompts]


def decode(ids):
    return TOKENIZER.decode(ids, skip_special_tokens=True)


def probe(seed, layer):
    made = take_probe(Decoder(model_of("llama", seed), TOKENIZER), layer)
    return made.text, made.states.hex()


def demo_prompts(chats):
    codec = Codec(*load_model("demo"))
    return [codec.prompt(chat, "Be brief.") for chat in chats]


def demo_keys(questions, layer):
    return Decoder(*load_model("demo")).first_queries(questions, "Be brief.", layer, False).tolist()


def write_gguf(model, path):
    config = model.config
    name = {"olmo3": "olmo2"}.get(config.model_type, config.model_type)
    writer = gguf.GGUFWriter(path, name)
    writer.add_file_type(gguf.LlamaFileType.ALL_F32)
    writer.add_block_count(config.num_hidden_layers)
    writer.add_context_length(config.max_position_embeddings)
    writer.add_embedding_length(config.hidden_size)
    _describe_blocks(writer, config)
    _describe_tokenizer(writer)
    architecture = next(key for key, own in gguf.MODEL_ARCH_NAMES.items() if own == name)
    names = gguf.get_tensor_name_map(architecture, config.num_hidden_layers)
    for key, tensor in model.state_dict().items():
        values = tensor.numpy().squeeze()
        if name in ("llama", "granite") and key.endswith(("q_proj.weight", "k_proj.weight")):  # it rotates neighbours
            values = (
                values.reshape(-1, 2, config.head_dim // 2, config.hidden_size).swapaxes(1, 2).reshape(values.shape)
            )
        values = -np.exp(values) if key.endswith("A_log") else values
        writer.add_tensor(names.get_name(key, (".weight", ".bias")), np.ascontiguousarray(values))
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()
    return str(path)


def _describe_blocks(writer, config):
    if config.model_type == "mamba":
        writer.add_feed_forward_length(0)
        writer.add_head_count(0)
        writer.add_ssm_conv_kernel(config.conv_kernel)
        writer.add_ssm_inner_size(config.intermediate_size)
        writer.add_ssm_state_size(config.state_size)
        writer.add_ssm_time_step_rank(config.time_step_rank)
        writer.add_layer_norm_rms_eps(config.layer_norm_epsilon)
        return
    writer.add_feed_forward_length(config.intermediate_size)
    writer.add_head_count(config.num_attention_heads)
    if config.model_type == "lfm2":
        writer.add_head_count_kv([config.num_key_value_heads * (kind != "conv") for kind in config.layer_types])
        writer.add_shortconv_l_cache(config.conv_L_cache)
    else:
        writer.add_head_count_kv(config.num_key_value_heads)
    writer.add_layer_norm_rms_eps(config.norm_eps if config.model_type == "lfm2" else config.rms_norm_eps)
    writer.add_rope_freq_base(config.rope_parameters.get("full_attention", config.rope_parameters)["rope_theta"])
    if config.model_type == "olmo3":
        writer.add_sliding_window(config.sliding_window)
    if config.model_type == "granite":
        writer.add_residual_scale(config.residual_multiplier)
        writer.add_attention_scale(config.attention_multiplier)
        writer.add_logit_scale(config.logits_scaling)


def _describe_tokenizer(writer):
    tokens = TOKENIZER.convert_ids_to_tokens(range(len(TOKENIZER)))
    writer.add_tokenizer_model("gpt2")
    writer.add_tokenizer_pre("gpt-2")
    writer.add_token_list(tokens)
    writer.add_token_types([gguf.TokenType.CONTROL] * 2 + [gguf.TokenType.NORMAL] * (len(tokens) - 2))
    writer.add_token_merges(list(map(" ".join, json.loads(TOKENIZER.backend_tokenizer.to_str())["model"]["merges"])))
    writer.add_bos_token_id(TOKENIZER.bos_token_id)
    writer.add_eos_token_id(TOKENIZER.eos_token_id)
    writer.add_add_bos_token(False)
    writer.add_chat_template(TOKENIZER.chat_template)


if __name__ == "__main__":
    for line in sys.stdin:
        function, *arguments = json.loads(line)
        print(json.dumps(globals()[function](*arguments)), flush=True)
