"""Recorded answers and feedback, through a real service on each kind of store."""

import csv
import json
import threading
import time
from contextlib import closing, contextmanager

import numpy as np
import pytest

from rlc_bank.access import Tokens
from rlc_bank.answers import archive, questions, servicer
from rlc_bank.server import Config, serving_in_thread
from rlc_bank.stores.embedded import EmbeddedStore
from rlc_bank.stores.rows import Schema, Where
from rlc_client import AccessDenied, AnswerNotFound, BankClient, BankNotFound, InvalidInput, RecordedAnswer
from rlc_client.banks.answers import QuestionKey
from rlc_evaluator.rows import Layout
from rlc_evaluator.sources import load_problems
from rlc_proto.answers import RIGHTS
from tests.support.banks import random_bank
from tests.support.commands import as_json, eventually, server_process

BANK, OTHER = "org/model/any/faq", "other/any/faq"


def answer(id, question="When do you open?", bank=BANK, **fields):
    return RecordedAnswer(id, bank, question, **fields)


def ids(page):
    return [each.id for each in page.answers]


@pytest.fixture(autouse=True)
def short_wait(monkeypatch):
    monkeypatch.setattr(servicer, "FEEDBACK_WAIT_SECONDS", 0)


@contextmanager
def answers_of(store, **config):
    with serving_in_thread(store, Config(drain_seconds=1, **config)) as at, BankClient(at.target) as client:
        yield client.answers


def test_rows_behave_alike_on_every_store(store):
    rows = store.rows(Schema("things", ("kind",), words=True, width=2))
    assert (rows.count(), rows.get(["a"]), rows.ordered(Where(), 5)) == (0, [None], [])
    assert rows.nearest(np.eye(2, dtype=np.float32), Where(), 1) == [[], []]
    rows.update("a", {"kind": "x"})
    now = time.time_ns() // 1000
    given = {
        name: {"name": name, "at": now + n, "kind": kind, "words": words}
        for n, (name, kind, words) in enumerate([("a", "x", "red fox"), ("b", ["x", "y"], "red"), ("c", "z", "foxes")])
    }
    rows.put(given, np.array([[1, 0], [0, 1], [0.6, 0.8]], np.float32))

    def names(*arguments, **conditions):
        return "".join(row["name"] for row in rows.ordered(Where(**conditions), 5, *arguments))

    assert (names(), names(True), names(among={"kind": ["y", "z"]})) == ("cba", "abc", "cb")
    assert (names(words="fox"), names(words="fox red"), names(since=now + 1, before=now + 2)) == ("a", "a", "b")
    (hits,) = rows.nearest(np.array([[0, 1]], np.float32), Where({"kind": ["x", "z"]}), 2)
    assert [(row["name"], round(score, 3)) for row, score in hits] == [("b", 1), ("c", 0.8)]
    rows.remove(["a", "never"])
    rows.update("a", {"kind": "z"})
    rows.update("b", {"kind": "z"})
    assert (rows.get(["b", "a"]), rows.count()) == ([given["b"] | {"kind": "z"}, None], 2)


def test_an_answer_comes_back_as_it_was_sent_and_is_stored_once(client):
    chat = json.dumps({"messages": [{"role": "system", "content": "Be brief."}, {"role": "user", "content": "Où?"}]})
    details = {"entries": (3,), "similarities": (0.5,), "best_similarity": 0.5, "fixes": ("f1",), "time": 1e9}
    sent = answer("a", "Où?", text="Ici", conversation=chat, user="ann", version="org/model/3/faq:1", **details)
    client.answers.record([sent, answer("b", bank="org/model/7/faq:2", rating="good", time=1e12)])
    client.answers.feedback("a", rating="bad")
    client.answers.record([sent])
    assert client.answers.get("a") == RecordedAnswer(**vars(sent) | {"rating": "bad"})
    later = client.answers.get("b")
    assert (later.bank, later.rating, later.best_similarity) == (BANK, "", None) and later.time <= time.time()
    assert [each.answers for each in client.answers.counts(BANK, "version", versions=[sent.version])] == [1]


def test_pages_are_newest_first_and_can_be_narrowed(client):
    answers = client.answers
    assert answers.page(BANK) == ([], [], 0)
    answers.record([answer(f"a{n}", f"Is plan {n} FREE?", user=f"u{n % 2}", fixes=("f",) * (n == 2)) for n in range(7)])
    answers.record([answer("other", bank=OTHER), answer("zh", "几点开门", text="Nine")])
    first = answers.page(BANK, limit=5)
    assert (ids(first), ids(last := answers.page(BANK, limit=5, after=first.next)), last.next) == (
        ["zh", "a6", "a5", "a4", "a3"],
        ["a2", "a1", "a0"],
        0,
    )
    for conditions, found in (
        ({"search": "free, 3"}, ["a3"]),
        ({"search": "开门 nine"}, ["zh"]),
        ({"search": "?"}, []),
        ({"user": "u1"}, ["a5", "a3", "a1"]),
        ({"fix": "f"}, ["a2"]),
    ):
        assert ids(answers.page(BANK, **conditions)) == found
    with pytest.raises(BankNotFound, match="MODEL/any/faq"):
        answers.page("faq")
    client.publish(random_bank(), "faq")
    assert len([*answers.all("faq:prod")]) == 8


def test_feedback_flags_an_answer_until_it_is_resolved_and_the_counts_follow(client):
    answers = client.answers
    answers.record([answer("a", entries=(1,), similarities=(1,)), answer("a-1", fixes=("f",)), answer("b")])
    answers.feedback("a", rating="good")
    answers.feedback("a", rating="bad", comment="No")
    answers.feedback("a", choice=1, correction="At nine.")
    answers.feedback("b", rating="good")
    assert ids(answers.page(BANK, flagged=True)) == ["a-1", "a"]
    answers.feedback("a", resolved=True)
    answers.feedback("a-1", correction="")
    assert ids(answers.page(BANK, flagged=True)) == [] and answers.get("a").comment == "No"
    answers.feedback("a", correction="At ten.")
    assert ids(answers.page(BANK, flagged=True)) == ["a"]
    for span in ("minute", "hour", "day"):
        counts = answers.counts(BANK, span)
        assert [sum(getattr(each, name) for each in counts) for name in ("answers", "hits", "good", "bad")] == [
            3,
            2,
            1,
            1,
        ]
    assert [each.fixes for each in counts if each.fixes] == [{"f": 1}]
    with pytest.raises(AnswerNotFound):
        answers.feedback("missing", rating="bad")


def test_feedback_waits_for_an_answer_that_is_on_its_way(client, monkeypatch):
    monkeypatch.setattr(servicer, "FEEDBACK_WAIT_SECONDS", 30)
    (late := threading.Timer(0.3, client.answers.record, [[answer("a")]])).start()
    client.answers.feedback("a", rating="bad")
    late.join()
    assert client.answers.get("a").flagged


def test_alike_questions_are_grouped_and_found_once_each(client):
    answers, axes = client.answers, np.eye(500, dtype=np.float32)
    vectors = {"Hours?": axes[0], "Opening times?": axes[0] + 0.2 * axes[450], "Refund?": axes[1] + 0.5 * axes[0]}
    asked = ["Refund?", "Opening times?", *["Hours?"] * 30]
    answers.record([answer(f"a{n}", q) for n, q in enumerate(asked)], [QuestionKey("ab", vectors[q]) for q in asked])
    answers.record([answer("w1", "How do I reset my password?"), answer("w2", "how do i reset my pasword")])
    answers.record([answer("elsewhere", "Hours?", OTHER)], [QuestionKey("ab", axes[0])])
    assert answers.page(BANK).groups == [0, 0, *[2] * 31, 33]
    found = answers.alike(BANK, ["Open when?"], [QuestionKey("ab", axes[0])], limit=3)
    assert [(each.answer.id, each.times) for each in found] == [("a31", 30), ("a1", 1), ("a0", 1)]
    assert {each.answer.id for each in answers.alike(BANK, ["password reset"])} == {"w1", "w2"}
    answers.delete(["a31", "a1"])
    found = answers.alike(BANK, ["Open when?"], [QuestionKey("ab", axes[0])], limit=2)
    assert [(each.answer.id, each.times) for each in found] == [("a30", 29), ("a0", 1)]
    answers.record([answer("keyless", "hours?")])
    found = answers.alike(BANK, ["Hours?"], [QuestionKey("ab", axes[0])], limit=3)
    assert [(each.answer.id, each.times) for each in found] == [("keyless", 30), ("a0", 1)]


def test_answers_are_deleted_by_id_or_user_with_their_vectors(client, store, monkeypatch):
    monkeypatch.setattr(archive, "_REMOVED_AT_ONCE", 2)
    answers = client.answers
    answers.record([answer(f"a{n}", f"Q{n}", [BANK, OTHER][n % 3 > 0], user="ann") for n in range(9)])
    answers.record([answer("b", "B"), answer("b-1", "B"), answer("c", "C", user="bob")])
    assert (answers.delete(["b", "never"]), answers.delete(["c"], bank=OTHER)) == (2, 0)
    assert (answers.delete(user="ann", bank=BANK), answers.delete(user="ann")) == (3, 6)
    assert ids(answers.page(BANK)) == ["c"] and store.rows(questions.SCHEMA).count() == 1
    with pytest.raises(InvalidInput, match="either"):
        answers.delete()


def test_the_oldest_answers_go_first_and_flagged_ones_last(store):
    with answers_of(store, answers_kept=3) as answers:
        answers.record([answer("first", "0")])
        answers.feedback("first", rating="bad")
        answers.record([answer(f"a{n}", str(n)) for n in range(1, 6)])
        assert ids(answers.page(BANK)) == ["a5", "a4", "first"] and store.rows(questions.SCHEMA).count() == 3
        assert sum(each.answers for each in answers.counts(BANK)) == 6


def test_answers_expire_without_any_new_ones(store, monkeypatch):
    monkeypatch.setattr(servicer, "_TRIM_SECONDS", 0.1)
    with answers_of(store) as answers:
        answers.record([answer("a")])
    with answers_of(store, answer_days=1e-9) as answers:
        assert answers.page(BANK).answers == []
        eventually(lambda: store.rows(archive.SCHEMA).count() + store.rows(questions.SCHEMA).count() == 0)


def test_replicas_share_answers_and_add_up_their_counts(store):
    with answers_of(store) as first, answers_of(store) as second:
        first.record([answer("a", version="org/model/3/faq:1")])
        second.record([answer("b", version="org/model/3/faq:1")])
        second.feedback("a", rating="bad")
        (count,) = first.counts(BANK, "version", versions=["org/model/3/faq:1"])
        assert (count.answers, count.bad, ids(first.page(BANK))) == (2, 1, ["b", "a"])


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"id": "a b"}, "an answer's id"),
        ({"bank": "faq"}, "MODEL/any/faq"),
        ({"text": "x" * 300_000}, "bytes"),
        ({"conversation": '{"messages": [1]}'}, "conversation"),
        ({"time": float("nan")}, "not finite"),
        ({"user": "u" * 300}, "user"),
    ],
)
def test_a_bad_answer_is_refused_with_its_cause_and_stores_nothing(service, name, fields, cause):
    good = answer(name, bank=f"m/any/{name}")
    with pytest.raises(InvalidInput, match=cause):
        service.answers.record([good, RecordedAnswer(**vars(good) | {"id": "bad"} | fields)])
    assert service.answers.page(good.bank).answers == []


def test_each_call_needs_its_own_right_whatever_the_access_to_banks(tmp_path):
    tokens = {right: f'access = "read"\nanswers = ["{right}"]' for right in RIGHTS}
    tokens |= {
        "writer": 'access = "write"',
        "narrow": f'access = "write"\nnamespaces = ["other/*"]\nanswers = {[*RIGHTS]}',
    }
    text = "".join(f'[[token]]\nname = "{name}"\nsecret = "{name:-<16}"\n{rest}\n' for name, rest in tokens.items())
    (tmp_path / "tokens").write_text(text)
    calls = [
        ("record", lambda answers: answers.record([answer("a", user="ann")])),
        ("feedback", lambda answers: answers.feedback("a", rating="bad")),
        ("read", lambda answers: answers.get("a")),
        ("read", lambda answers: answers.page(BANK)),
        ("read", lambda answers: answers.alike(BANK, ["?"])),
        ("read", lambda answers: answers.counts(BANK)),
        ("delete", lambda answers: answers.delete(["a"], bank=BANK)),
    ]
    config = Config(tokens=Tokens.read(tmp_path / "tokens"))
    with closing(EmbeddedStore(tmp_path)) as store, serving_in_thread(store, config) as at:
        for needed, call in calls:
            for name in [*(tokens.keys() - {needed}), needed]:
                with BankClient(at.target, token=f"{name:-<16}") as client:
                    assert client.answers.access().name == name
                    if name == "narrow":
                        assert client.answers.delete(user="ann") == 0
                    if name == needed:
                        call(client.answers)
                        continue
                    with pytest.raises((AccessDenied, AnswerNotFound) if name == "narrow" else AccessDenied):
                        call(client.answers)
    (tmp_path / "tokens").write_text(text.replace('"delete"]', '"erase"]'))
    with pytest.raises(InvalidInput, match="answers must be"):
        Tokens.read(tmp_path / "tokens")


def test_answers_outlast_a_kill_and_a_service_without_any_makes_no_files(tmp_path):
    with server_process("--data", tmp_path / "d") as (_, target), BankClient(target) as client:
        assert client.answers.page(BANK).answers == [] and not (tmp_path / "d" / "rows").exists()
        client.answers.record([answer("a")])
        client.answers.feedback("a", rating="bad")
    with server_process("--data", tmp_path / "d") as (_, target), BankClient(target) as client:
        assert client.answers.get("a").flagged
        assert as_json("rlc-bank", "delete-answers", "--id", "a", "--server", target) == {"deleted": 1}


def test_an_export_is_safe_in_a_spreadsheet_and_is_read_back_once_filled_in(service, target, name, tmp_path):
    bank, file = f"m/any/{name}", tmp_path / "answers.csv"
    turns = [("user", "Tell me of Pro."), ("assistant", "It is big."), ("user", "=1+1, or how much?")]
    chat = json.dumps({"messages": [{"role": role, "content": text} for role, text in turns]})
    sent = [
        answer(f"{name}-a", turns[-1][1], bank, conversation=chat, text="@SUM(A1)", user="+cmd"),
        answer(f"{name}-b", '-2 + 3, "exactly"?\nWhy?', bank, text="5"),
        answer(f"{name}-c", "Right already?", bank, text="Yes"),
    ]
    service.answers.record(sent)
    service.answers.export(bank, file)
    with pytest.raises(InvalidInput):  # what the model said is never taken for the right answer
        load_problems(file, Layout(unanswered="skip"))
    service.answers.feedback(f"{name}-b", rating="bad", correction="+1 exactly", comment="\t=no")
    assert as_json("rlc-bank", "export-answers", bank, file, "--server", target)["answers"] == 3
    with file.open(encoding="utf-8-sig", newline="") as text:
        rows = list(csv.DictReader(text))
    assert not [cell for row in rows for cell in row.values() if cell.startswith((*"=+-@\t",))]
    rows[2]["answer"] = "Ten euros."
    with file.open("w", encoding="utf-8", newline="") as text:
        writer = csv.DictWriter(text, rows[0])
        writer.writeheader()
        writer.writerows(rows)
    alone, follow_up = load_problems(file, Layout(unanswered="skip")).problems
    assert (alone.question, alone.answer) == (sent[1].question, "+1 exactly")
    assert ([(each["role"], each["content"]) for each in follow_up.asked], follow_up.answer) == (turns, "Ten euros.")
