"""Fields of a request that this host does not act on. One that would change the answer is refused, never ignored."""

import json
import logging
from collections.abc import Mapping
from typing import Any

from rlc_client.host.errors import unsupported

_NEVER = """
audio web_search_options moderation suffix conversation previous_response_id prompt context_management
chat_template grammar json_schema format options regex ebnf structured_outputs structural_tag guided_json guided_regex
guided_choice guided_grammar truncate_prompt_tokens prompt_logprobs prompt_embeds logits_processors lora lora_path
samplers n_predict max_new_tokens thinking think enable_thinking thinking_token_budget
max_tokens max_completion_tokens max_output_tokens messages input instructions system response_format text reasoning
reasoning_effort documents allowed_token_ids
"""
"""Of OpenAI, vLLM, SGLang, llama.cpp and Ollama. Some are honoured, but by another of this host's endpoints."""

_WITH_NEUTRAL_VALUES: dict[str, tuple[object, ...]] = {
    **dict.fromkeys(["functions", "tools", "bad_words", "stop_token_ids", "stop_sequences"], ([],)),
    **dict.fromkeys(["logit_bias", "chat_template_kwargs"], ({}, [])),
    **dict.fromkeys(["function_call", "tool_choice"], ("none", "auto")),
    **dict.fromkeys(["echo", "logprobs", "background", "use_beam_search", "ignore_eos"], (False,)),
    **dict.fromkeys(["include_stop_str_in_output", "continue_final_message", "return_token_ids"], (False,)),
    **dict.fromkeys(["skip_special_tokens", "spaces_between_special_tokens", "add_generation_prompt"], (True,)),
    **dict.fromkeys(["add_special_tokens", "include_reasoning"], (True,)),
    **dict.fromkeys(["best_of", "repetition_penalty", "repeat_penalty", "length_penalty", "typical_p", "tfs_z"], (1,)),
    **dict.fromkeys(["min_p", "top_a", "min_tokens", "mirostat", "dry_multiplier", "xtc_probability"], (0,)),
    **dict.fromkeys(["top_logprobs", "n_probs", "dynatemp_range", "no_repeat_ngram_size"], (0,)),
    "modalities": (["text"],),
    "verbosity": ("medium",),
    "response_format": ({"type": "text"},),
    "suffix": ("",),
}
_UNSUPPORTED = dict.fromkeys(_NEVER.split(), ()) | _WITH_NEUTRAL_VALUES

_HARMLESS = """
store metadata service_tier prediction prompt_cache_key prompt_cache_options prompt_cache_retention cache_prompt
cache_salt request_id priority keep_alive max_tool_calls truncation storage_routing access_programs
"""
_MOST_WARNINGS = 100
_passed_over = set(_HARMLESS.split())

_log = logging.getLogger(__name__)


def check_extra_fields(fields: Mapping[str, Any]) -> None:
    """A field that no known API has is passed over, and the host's log names it once."""
    for name, value in fields.items():
        if (neutral := _UNSUPPORTED.get(name)) is None:
            if name not in _passed_over and len(_passed_over) < _MOST_WARNINGS:
                _passed_over.add(name)
                _log.warning("warning: a request has the unknown field %r, which has no effect", name[:80])
        elif value is not None and value not in neutral:
            raise unsupported(name, f" other than {' or '.join(map(json.dumps, neutral))}" if neutral else "")
