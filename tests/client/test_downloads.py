"""A client with local copies downloads only what differs."""

import pytest

from rlc_bank.server import serving_in_thread
from rlc_bank.stores.remote import RemoteStore
from rlc_client import BankClient
from rlc_client.banks import downloads
from tests.support.banks import random_bank, same_content, with_skills, with_taught
from tests.support.edits import published, with_entry, without
from tests.support.proxy import CountingProxy
from tests.support.stores import LocalQdrant

BANK = with_skills(random_bank(100, 256))


@pytest.fixture
def clients(tmp_path, monkeypatch):
    """A plain client, and a function that downloads through one with copies and tells the bytes that it took."""
    monkeypatch.setattr(downloads, "_WORTH_A_COPY_BYTES", 0)
    with (
        serving_in_thread(RemoteStore(LocalQdrant())) as endpoints,
        BankClient(endpoints.target) as plain,
        CountingProxy(endpoints.target) as proxy,
        BankClient(proxy.target, copies=tmp_path / "kept") as keeping,
    ):

        def traffic(wanted):
            before, found = proxy.bytes, keeping.download(wanted.manifest.address)
            assert same_content(found, wanted) and found.manifest == wanted.manifest
            return proxy.bytes - before

        yield plain, keeping, traffic


def test_only_new_entries_and_files_are_fetched(clients):
    plain, _, traffic = clients
    whole = traffic(bank := published(plain, BANK))
    assert traffic(bank) < whole / 100
    assert traffic(bank := published(plain, with_entry(without(bank, [5]), "new", 1))) < whole / 30
    assert traffic(published(plain, with_taught(bank, ["2 + 5?"]))) < whole / 5


def test_a_copy_that_is_damaged_or_of_another_shape_is_replaced(clients, tmp_path):
    plain, _, traffic = clients
    whole = traffic(bank := published(plain, BANK))
    (path,) = tmp_path.glob("kept/*")
    path.write_bytes(path.read_bytes()[:-9000] + bytes(9000))
    assert traffic(bank) > whole / 2 > traffic(bank)
    traffic(published(plain, random_bank()))


def test_erasing_removes_the_copies(clients, tmp_path):
    plain, keeping, traffic = clients
    traffic(published(plain, BANK))
    keeping.erase("math", [BANK.entries.evidence[0].problem], force=True)
    assert not list(tmp_path.glob("kept/*"))
