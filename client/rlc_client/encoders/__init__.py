"""Sentence encoders, which turn the text of a message into a key or a query. They run in numpy, without torch."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from rlc_client.method.conversation import RESULT_OF
from rlc_proto.errors import MissingExtra
from rlc_proto.manifest import Encoder
from rlc_proto.vectors import Floats

if TYPE_CHECKING:
    from rlc_client.encoders.sentences import SentenceEncoder


def encoder_of(record: Encoder) -> "SentenceEncoder":
    """The encoder that a manifest names. Its libraries are imported only now, since they are an extra."""
    try:
        from rlc_client.encoders.loading import load_encoder
    except ModuleNotFoundError as error:
        raise MissingExtra("encoding text for a bank of format 3", "encoder", error.name) from None
    return load_encoder(record)


def encode(encoder: Encoder, texts: Sequence[str]) -> Floats:
    """[texts, the encoder's width]. Its files are fetched and loaded on first use.

    A tool's result gets its vector in reverse order. Results are then as near each other as before, but none is near a
    user's turn. Otherwise "Sunny in Oslo" would find the entry for "Weather in Oslo?", and repeat the call.
    """
    vectors = encoder_of(encoder).encode(texts)
    results = np.array([text.startswith(RESULT_OF) for text in texts], bool)
    return np.where(results[:, None], vectors[:, ::-1], vectors)
