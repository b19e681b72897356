"""A host whose bank service dies, freezes or comes back, against the real process."""

import shutil
import signal
import threading
from contextlib import ExitStack

import numpy as np
import pytest

from rlc_client import BankClient, Conflict, Corrector, LocalBank, ServiceUnavailable
from rlc_client.method import circuit_breaker as outage
from rlc_evaluator.arms import Arms
from rlc_evaluator.problems import Problem
from tests.support.commands import dead_port, eventually, freeze, server_process
from tests.support.models import QUESTIONS, as_steps, tiny_bank, workshop

BANK = tiny_bank(scale=20)


def marks(answer):
    return "".join("?" if step.bank_unavailable else "+" if step.corrected else "-" for step in answer.steps)


def read_steps(stream, count):
    for _ in range(count):
        next(piece for piece in stream if "\n\n" in piece)


def test_an_answer_goes_on_through_a_kill_and_is_corrected_again_by_its_own_version(tiny, caplog):
    with ExitStack() as stack:
        process, target = stack.enter_context(server_process())
        client = stack.enter_context(BankClient(target))
        client.publish(BANK, "math")
        corrector = Corrector(*tiny, client.open("math"), deadline=30)
        strict = Corrector(*tiny, client.open("math"), strict=True)
        stream = corrector.stream(QUESTIONS[1], 90)
        read_steps(stream, 2)
        process.kill()
        process.wait()
        read_steps(stream, 3)
        with pytest.raises(ServiceUnavailable):
            strict.solve(["7?"], 2)

        stack.enter_context(server_process(listen=target))
        eventually(lambda: marks(corrector.solve(["7?"], 1)[0]) == "+")
        client.publish(tiny_bank(settings={"threshold": 2}), "math")
        list(stream)
    assert marks(stream.answer).rstrip("+") == "++???"
    assert marks(stream.answer).endswith("++")
    assert caplog.text.count("going on uncorrected") == 1


def test_a_frozen_service_is_not_waited_for_at_every_step_and_gives_the_plain_answer(tiny, monkeypatch):
    with server_process() as (process, target), BankClient(target) as client:
        client.publish(BANK, "math")
        corrector = Corrector(*tiny, client.open("math", follow=True), deadline=0.5)
        waits, ask = [], client._replicas.ask

        def counted(call):
            waits.append(threading.current_thread() is threading.main_thread())
            return ask(call)

        monkeypatch.setattr(client._replicas, "ask", counted)
        freeze(process)
        answers = corrector.solve(QUESTIONS[:2], 24) + corrector.solve(QUESTIONS[2:], 24)
        assert sum(waits) == 2  # for the tag, and for the first lookup
        process.send_signal(signal.SIGCONT)
        eventually(lambda: marks(corrector.solve(["7?"], 1)[0]) == "+")
    plain = Corrector(*tiny, None, system_prompt="Be brief.").solve(QUESTIONS, 24)
    assert list(map(as_steps, answers)) == list(map(as_steps, plain))
    assert all(answer.unavailable_steps == len(answer.steps) for answer in answers)


def test_replicas_take_over_in_mid_answer_with_no_step_lost(tiny, tmp_path):
    with server_process() as (_, target), BankClient(target) as client:
        client.publish(BANK, "math")
    shutil.copytree(tmp_path / "data", tmp_path / "copy")
    with (
        dead_port() as dead,
        server_process() as (first, one),
        server_process("--data", tmp_path / "copy") as (second, two),
        BankClient(f"{dead}, {one},{two}") as client,
    ):
        stream = Corrector(*tiny, client.open("math"), strict=True).stream(QUESTIONS[1], 40)
        read_steps(stream, 2)
        first.kill()
        first.wait()
        list(stream)
        assert as_steps(stream.answer) == as_steps(Corrector(*tiny, LocalBank(BANK)).solve(QUESTIONS[1:2], 40)[0])
        assert client.set_tag("math:1", "prod").tags == ("prod",)
        second.kill()
        second.wait()
        with pytest.raises(ServiceUnavailable, match="none of 3 replicas"):
            client.open("math")


def test_a_host_keeps_correcting_when_its_tag_is_gone_and_moves_on_when_its_version_is(tiny, service, name, caplog):
    for _ in range(2):
        service.publish(BANK, name)
    service.set_tag(f"{name}:1", "prod")
    corrector = Corrector(*tiny, service.open(f"{name}:prod", follow=True), deadline=30)
    service.delete_tag(f"{name}:prod")
    assert [marks(corrector.solve(["7?"], 1)[0]) for _ in range(2)] == ["+", "+"]
    assert caplog.text.count("keeping the present version") == 1
    service.delete(f"{name}:1")
    assert marks(corrector.solve(["7?"], 1)[0]) == "?"
    service.set_tag(f"{name}:2", "prod")
    eventually(lambda: marks(corrector.solve(["7?"], 1)[0]) == "+")
    assert corrector.bank.manifest.version == 2


def test_a_stream_on_a_deleted_version_leaves_the_live_version_corrected(tiny, service, name, caplog):
    service.publish(BANK, name)
    corrector = Corrector(*tiny, service.open(name, follow=True), deadline=30)
    stream = corrector.stream(QUESTIONS[1], 90)
    read_steps(stream, 1)
    service.publish(BANK, name)
    corrector.follow()
    service.delete(f"{name}:1")
    for _ in range(4):
        read_steps(stream, 1)
        assert marks(corrector.solve(["7?"], 1)[0]) == "+" and not corrector.bank_unavailable
    list(stream)
    assert marks(stream.answer).rstrip("?") == "+"
    assert caplog.text.count("going on uncorrected") == 1


def test_other_content_under_the_pinned_address_is_never_used(service, name):
    bank = service.open(service.publish(BANK, name).address)
    bank.manifest = bank.manifest.replace(content_hash="0" * 64)
    with pytest.raises(Conflict, match="other content"):
        bank.retrieve(np.ones((1, 32)))


class _Away(LocalBank):
    def lookup(self, queries, settings):
        raise ServiceUnavailable("gone")


def test_trials_come_ever_further_apart_and_end_with_the_host(monkeypatch):
    pauses, owners = [], [outage.Breaker()]

    def sleep(seconds):
        pauses.append(seconds)
        if len(pauses) == 9:
            owners.clear()

    monkeypatch.setattr(outage, "time", type("Clock", (), {"sleep": sleep}))
    outage._watch(outage.weakref.ref(owners[0]), _Away(BANK), lambda: _Away(BANK).lookup(None, None))
    assert pauses[:6] == sorted(pauses[:6])
    assert pauses[0] <= 0.1 < 2.5 <= pauses[-1] <= 5


def test_building_and_evaluating_fail_rather_than_record_plain_output(tiny, grader):
    lenient = Corrector(*tiny, _Away(BANK))
    with pytest.raises(ServiceUnavailable):
        list(Arms(lenient).make("bank").solve([Problem("7?", "7")], 4))
    with pytest.raises(ServiceUnavailable):
        workshop(tiny, grader).corrector(_Away(BANK)).solve(["7?"], 4)


def test_a_closed_client_is_the_callers_mistake_and_not_an_outage(tiny, service, name):
    corrector = Corrector(*tiny, service.open(service.publish(BANK, name).address))
    service.close()
    with pytest.raises(ServiceUnavailable, match="closed"):
        corrector.solve(["7?"], 2)
