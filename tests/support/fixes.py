"""Checked fixes that need no model: their values are zeros."""

import dataclasses

import numpy as np

from rlc_builder.teaching.checked import Value, checked_contents
from rlc_builder.teaching.requests import Planner
from rlc_client.encoders import encode
from rlc_client.encoders.loading import ENGLISH
from rlc_proto.contents import Contents, Entries
from rlc_proto.manifest import Evidence, Manifest
from rlc_proto.skills import Terms


def chat(*turns):
    """The user's and the assistant's, in turn."""
    return [{"role": ("user", "assistant")[at % 2], "content": text} for at, text in enumerate(turns)]


def unfitted_bank(edits, width=8):
    """`edits` are by their ids."""
    manifest = Manifest.of(model="none", num_layers=2, layer=0, width=width, encoder=ENGLISH)
    empty = Contents(manifest, Entries.join([], width, ENGLISH.width))
    plans = Planner(manifest, empty.entries).apply([dataclasses.replace(each, id=name) for name, each in edits.items()])
    rows = [(plan, wording) for plan in plans for wording in plan.wordings]
    evidence = [Evidence(**w.problem.as_evidence(), fix=str(plan.record(w, "", ""))) for plan, w in rows]
    keys = encode(ENGLISH, [item.problem for item in evidence])
    values = [Value(np.zeros(2 * width, np.float32), Terms.zeros(2, width, 1).to_bytes())] * len(rows)
    return checked_contents(empty, keys, values, evidence, [wording.scope for _, wording in rows])
