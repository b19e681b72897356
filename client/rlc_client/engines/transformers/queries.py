"""What a host would look up before an answer's first step, without writing any of it."""

from collections.abc import Sequence

import torch
from torch import Tensor

from rlc_client.method.decoder import Decoder
from rlc_client.method.steps import Question


def first_queries(
    decoder: Decoder, questions: Sequence[Question], system_prompt: str, layer: int, skills: bool = False
) -> Tensor:
    """[questions, width]: the state of each prompt's last token or, for `skills`, the mean state of its question."""
    codec, queries = decoder.codec, torch.empty(len(questions), decoder.anatomy.width)
    prompts = [codec.prompt(question, system_prompt) for question in questions]
    for job, _, states in decoder.states(prompts, [layer]):
        start, end = codec.question_at(prompts[job], questions[job], system_prompt).tokens if skills else (-1, None)
        queries[job] = states[layer][start:end].float().mean(dim=0)
    return queries
