"""Sentence encoders, which turn the text of a message into a key or a query. They run in numpy, without torch."""

from collections.abc import Sequence

from rlc_proto.errors import MissingExtra
from rlc_proto.manifest import Encoder
from rlc_proto.vectors import Floats


def encode(encoder: Encoder, texts: Sequence[str]) -> Floats:
    """[texts, the encoder's width]. Its files are fetched and loaded on first use."""
    try:
        from rlc_client.encoders.loading import load_encoder
    except ModuleNotFoundError as error:
        raise MissingExtra("encoding text for a bank of format 3", "encoder", error.name) from None
    return load_encoder(encoder).encode(texts)
