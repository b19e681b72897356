"""Versions whose keys are narrower or wider than their values."""

import numpy as np
import pytest

from rlc_bank.server import Config, serving_in_thread
from rlc_client import BankClient, LocalBank
from rlc_proto.sharing import Target
from tests.support.banks import random_bank, same_content, turn_bank, with_taught


@pytest.mark.parametrize("width", [8, 16])
def test_a_version_is_stored_searched_shared_and_freed(store, width, tmp_path):
    contents = with_taught(turn_bank(random_bank(width=width)), ["2 + 5?", None])
    asked = {"queries": contents.entries.keys, "questions": ["2 + 5?"] * len(contents.entries)}
    wanted = LocalBank(contents).retrieve(**asked)
    for turn, cache_bytes in enumerate([1 << 20, 1 << 20, 0]):  # just published, after a restart, and uncached
        config = Config(cache_bytes=cache_bytes, copies=tmp_path / "copies")
        with serving_in_thread(store, config) as endpoints, BankClient(endpoints.target) as client:
            if not turn:
                client.publish(random_bank(width=width), "plain")
                client.share(client.publish(contents, "math").address, Target(model="big", num_layers=6, name="lent"))
            for name in ("math", "lent"):
                assert same_content(client.download(name), contents)
                for ours, theirs in zip(client.open(name).retrieve(**asked), wanted, strict=True):
                    assert (ours is None) == (theirs is None)
                    assert not ours or (ours.ids == theirs.ids and np.allclose(ours.process, theirs.process, atol=1e-4))
            for name in ("math", "lent", "plain") if not cache_bytes else ():
                client.delete(f"{name}:1")
    assert any(wanted) and store.scan("contents") == []
