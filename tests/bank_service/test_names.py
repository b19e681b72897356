"""Addresses without a layer, once a bank is at several layers or is shared with other models."""

import pytest

from rlc_client import BankNotFound, Conflict, InvalidInput
from tests.support.banks import random_bank


@pytest.fixture
def put(service, name):
    def publish(layer, model="org/model", tags=("prod",), **options):
        return service.publish(random_bank(layer=layer, model=model), name, tags=tags, **options).address

    return publish


def test_a_tag_means_the_layer_that_was_tagged_last_and_rolls_back_through_the_layers(service, name, put):
    steps = [put(3), put(1), put(3), put(4)]
    newest = put(1, tags=())
    assert (service.manifest(f"{name}:prod").address, service.manifest(name).address) == (steps[-1], newest)
    assert [service.roll_back(f"{name}:prod").address for _ in range(3)] == steps[-2::-1]
    with pytest.raises(Conflict, match="no earlier version"):
        service.roll_back(f"{name}:prod")


def test_a_tag_is_taken_back_by_setting_it_where_it_was_and_is_removed_at_all_layers(service, name, put):
    first, second = put(3), put(1)
    service.set_tag(first, "prod")
    assert service.manifest(f"{name}:prod").address == first
    assert service.manifest(f"org/model/1/{name}:prod").address == second
    service.delete_tag(f"{name}:prod")
    with pytest.raises(BankNotFound):
        service.manifest(f"{name}:prod")
    assert service.roll_back(f"{name}:prod").address == first


def test_a_model_finds_its_own_bank_and_a_renamed_copy_the_only_one(service, name, put):
    ours = put(3)
    assert service.manifest(f"{name}:prod", model="copy").address == ours
    theirs, second = put(3, "other"), put(3, tags=())
    assert [service.manifest(f"{name}:prod", model=each).address for each in ("org/model", "other")] == [ours, theirs]
    assert service.manifest(f"other/any/{name}").address == theirs
    for model in (None, "copy"):
        with pytest.raises(InvalidInput, match="ambiguous"):
            service.manifest(f"{name}:prod", model=model)
    with pytest.raises(BankNotFound, match="no version or tag typo"):
        service.manifest(f"{name}:typo", model="other")
    put(1)
    assert service.manifest(f"{name}:2", model="org/model").address == second
    with pytest.raises(InvalidInput, match="ambiguous"):
        service.manifest(f"{name}:1", model="org/model")


def test_a_follower_moves_with_the_tag_to_its_models_other_layers_unless_it_named_one(service, name, put):
    first = put(3)
    short, full = (service.open(f"{each}{name}:prod", follow=True) for each in ("", "org/model/3/"))
    moved = put(1)
    put(3, "other")
    assert (short.current().address, full.current().address) == (moved, first)


def test_a_condition_with_a_layer_fails_once_another_layer_has_the_tag(put):
    put(3)
    put(1, expect={"3/prod": 1})
    for stale in ({"3/prod": 1}, {"3/prod": 0}):
        with pytest.raises(Conflict, match="means 1 now"):
            put(3, expect=stale)
    put(3, expect={"prod": 1})
