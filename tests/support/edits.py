"""Changes to random banks, of the kinds that teaching, forgetting and editing make."""

import dataclasses

import numpy as np

from rlc_proto.contents import Contents, Entries, guards_of
from rlc_proto.manifest import Evidence
from rlc_proto.numbers import numbers_digest


def with_entry(bank, question, seed):
    """One more entry, in the last skill."""
    manifest, rng = bank.manifest, np.random.default_rng(seed)
    widths = manifest.key_width, manifest.width, manifest.width
    vectors = [rng.standard_normal((1, width), np.float32) for width in widths]
    taught = bool(manifest.skills) and manifest.skills[-1].taught
    guards = guards_of([0.9 * taught], np.array([numbers_digest(question) * taught], np.uint64))
    entry = Entries(*vectors, [Evidence(problem=question)], [max(0, len(manifest.skills) - 1)], guards)
    return bank.derive(Entries.join([bank.entries, entry], manifest.width))


def without(bank, ids):
    return bank.derive(bank.entries.take(np.delete(np.arange(len(bank.entries)), ids)))


def with_value_changed(bank, row):
    process = bank.entries.process.copy()
    process[row] += 1
    return bank.derive(dataclasses.replace(bank.entries, process=process))


def published(client, contents, name="math", **options):
    """The same contents under their published manifest, so that what is derived from them has them as its parent."""
    return Contents(client.publish(contents, name, **options), contents.entries, contents.attachments)
