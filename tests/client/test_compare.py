import numpy as np
import pytest

from rlc_client import InvalidInput
from rlc_client.banks.compare import diff, merge
from rlc_proto.contents import Entries
from tests.support.banks import random_bank


def test_a_diff_counts_entries_by_key_and_names_changed_settings(service, name):
    old = random_bank(10)
    kept = old.entries.take(range(7))
    kept.result[:2] += 1
    new = old.derive(Entries.join([random_bank(4, seed=1).entries, kept], 8), settings={"top_k": 9})
    found = diff(service, *(service.publish(bank, name).address for bank in (old, new)))
    assert (found.unchanged, found.changed, found.added, found.removed) == (5, 2, 4, 3)
    assert (found.fields, found.identical) == ({"top_k": (3, 9)}, False)


def test_a_merge_holds_each_entry_once_at_the_strength_it_had(service, name):
    first, second = random_bank(5), random_bank(3, seed=1, settings={"alpha_process": 1.0})
    addresses = [service.publish(bank, name).address for bank in (first, second, first)]
    merged = service.download(merge(service, addresses, name).address)
    np.testing.assert_array_equal(merged.entries.process, [*first.entries.process, *2 * second.entries.process])
    assert merged.entries.evidence == [*first.entries.evidence, *second.entries.evidence]


def test_banks_of_different_namespaces_do_not_merge(service, name):
    with pytest.raises(InvalidInput, match="one model, layer and width"):
        merge(service, [service.publish(random_bank(layer=layer), name).address for layer in (1, 2)], name)
