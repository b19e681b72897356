"""Thinking models, and chat templates that take arguments or write the date."""

import copy
import json
import random
from datetime import date

import pytest

from rlc_builder.lessons import Lesson, Reader, lessons_in
from rlc_client import Corrector, InvalidInput, LocalBank
from rlc_client.engines.transformers.runners import Runner
from rlc_client.method.reasoning import FORMS, HARMONY, Parting, Thought, split_reasoning
from rlc_client.method.steps import Codec
from rlc_evaluator.problems import Problem
from rlc_evaluator.runs import corrector_arm
from tests.support.host import hosted
from tests.support.models import skilled_bank, tiny_model, tiny_tokenizer, workshop

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")

_TURNS = "{% for m in messages %}<s>{{ m.role }}\n$EMPTY{{ m.content }}</s>{% endfor %}"
_EMPTY = "{% if m.role == 'assistant' %}<think>\n\n</think>\n\n{% endif %}"
_OFF = "{% if enable_thinking is false %}<think>\n\n</think>\n\n{% endif %}"
_ASK = "{% if add_generation_prompt %}<s>assistant\n$OPEN{% endif %}"
TEMPLATES = {
    "optional": _TURNS.replace("$EMPTY", _EMPTY) + _ASK.replace("$OPEN", _OFF),
    "opened": _TURNS.replace("$EMPTY", "{# </think> #}") + _ASK.replace("$OPEN", "<think>\n"),
    "channels": (
        "{% for m in messages %}<|start|>{{ m.role }}{% if m.role == 'assistant' %}<|channel|>final{% endif %}"
        "<|message|>{{ m.content }}{{ '</s>' if m.role == 'assistant' else '<|end|>' }}{% endfor %}"
        "{{ tools | tojson if tools else '' }}{% if add_generation_prompt %}<|start|>assistant{% endif %}"
    ),
    "dated": "It is {{ strftime_now('%Y-%m-%d') }}." + _TURNS.replace("$EMPTY", "") + _ASK.replace("$OPEN", ""),
}
ANALYSIS, FINAL = "<|channel|>analysis<|message|>", "<|channel|>final<|message|>"
WRITTEN = {
    "optional": "<think>\nIs it 8?\n</think>\n\nIt is 7.",
    "opened": "Is it 8?\n</think>\n\nIt is 7.",
    "channels": f"{ANALYSIS}Is it 8?<|end|><|start|>assistant{FINAL}It is 7.",
}
ASKED = {"model": "org/tiny", "messages": [{"role": "user", "content": "7?"}]}


def pair(kind):
    tokenizer = tiny_tokenizer()
    tokenizer.add_tokens(["<|start|>", "<|channel|>", "<|message|>", "<|end|>", "<|constrain|>"], special_tokens=True)
    tokenizer.chat_template = TEMPLATES[kind]
    return tiny_model(vocab_size=len(tokenizer)), tokenizer


def script(monkeypatch, tokenizer, text):
    tokens, advance = [*tokenizer.encode(text), 1], Runner.advance
    monkeypatch.setattr(
        Runner, "advance", lambda self: {row: tokens[len(row.ids) - len(row.job.context)] for row in advance(self)}
    )


@pytest.mark.parametrize(
    ("kind", "args", "ending"),
    [
        ("optional", {}, "assistant\n<think>\n\n</think>\n\nIt is 7.</s>"),
        ("optional", {"enable_thinking": False}, "assistant\n<think>\n\n</think>\n\nIt is 7.</s>"),
        ("opened", {}, "assistant\n<think>\n\n</think>\n\nIt is 7.</s>"),
        ("channels", {}, f"<|end|><|start|>assistant{FINAL}It is 7.</s>"),
    ],
)
def test_a_lesson_is_a_well_formed_turn_and_stays_one_through_evidence(grader, kind, args, ending):
    shop = workshop(pair(kind), grader)
    shop.decoder.codec = shop.decoder.codec.with_args(args)
    reader = Reader(shop)
    (reading,) = reader.tokenize([Lesson(Problem("7?", "7"), "It is 7.")])
    assert shop.decoder.codec.tokenizer.decode(reading.ids).endswith(ending)
    (lesson,) = lessons_in(reader.evidence(reading))
    assert reader.tokenize([lesson])[0].ids == reading.ids
    assert tiny_tokenizer().decode(Codec(None, tiny_tokenizer()).turn(lesson.text)) == "It is 7.</s>"


@pytest.mark.parametrize("kind", WRITTEN)
def test_reasoning_in_a_lesson_is_put_in_the_models_own_form(kind):
    codec = Codec(*pair(kind))
    assert {codec.decode(codec.turn(text)) for text in WRITTEN.values()} == {WRITTEN[kind]}


def test_a_turn_ends_with_the_templates_own_token(tiny):
    tokenizer, model = copy.deepcopy(tiny[1]), tiny_model(eos_token_id=[1, 0])
    tokenizer.chat_template = tokenizer.chat_template.replace("</s>", "<s>")
    assert Codec(model, tokenizer).turn("7")[-1] == 0 != tokenizer.eos_token_id


@pytest.mark.parametrize("kind", WRITTEN)
def test_the_host_and_the_sdk_give_reasoning_apart_from_content(kind, monkeypatch):
    corrector = Corrector(*pair(kind), None)
    script(monkeypatch, corrector.decoder.codec.tokenizer, WRITTEN[kind])
    whole, cut = (corrector.solve(["7?"], budget)[0] for budget in (99, 12))
    assert (whole.text, whole.reasoning, whole.content) == (WRITTEN[kind], "Is it 8?", "It is 7.")
    assert cut.reasoning.startswith("I") and not cut.content
    with hosted(corrector, max_new_tokens=99) as (client, _):
        message = client.chat.completions.create(**ASKED).choices[0].message
        deltas = [chunk.choices[0].delta for chunk in client.chat.completions.create(**ASKED, stream=True)]
        bare = client.completions.create(model="org/tiny", prompt="7?", max_tokens=99).choices[0].text
    assert (message.reasoning, message.reasoning_content, message.content) == ("Is it 8?", "Is it 8?", "It is 7.")
    assert "".join(getattr(delta, "reasoning_content", "") for delta in deltas) == "Is it 8?"
    assert "".join(delta.content or "" for delta in deltas) == "It is 7." and bare == WRITTEN[kind]


@pytest.mark.parametrize(
    "header",
    ["<|channel|>commentary to=functions.add <|constrain|>json", " to=functions.add<|channel|>commentary json"],
)
def test_a_message_to_a_function_is_a_call(header, monkeypatch):
    corrector = Corrector(*pair("channels"), None)
    script(
        monkeypatch,
        corrector.decoder.codec.tokenizer,
        f'{ANALYSIS}Add.<|end|><|start|>assistant{header}<|message|>{{"a": 2}}',
    )
    with hosted(corrector, max_new_tokens=99, max_prompt_tokens=400) as (client, _):
        tools = [{"type": "function", "function": {"name": "add"}}]
        message = client.chat.completions.create(**ASKED, tools=tools).choices[0].message
    assert (message.reasoning, message.content, message.tool_calls[0].function.arguments) == ("Add.", None, '{"a": 2}')


@pytest.mark.parametrize("form", FORMS)
def test_parting_gives_the_same_however_the_text_is_cut(form):
    answer = "7 <" if form == HARMONY else f"Write {form.marks[0]} and {form.marks[1]} <"
    text, rng = f"{form.opening}a <b\n\nc{form.closing}{''.join(form.others[:2])}{answer}", random.Random(0)
    assert split_reasoning(text) == ("a <b\n\nc", answer)
    for _ in range(50):
        parting, cuts = Parting(form), sorted(rng.sample(range(len(text)), 9))
        pieces = [
            piece
            for a, b in zip([0, *cuts], [*cuts, None], strict=True)
            for piece in parting.push(text[a:b], b is None)
        ]
        parts = ["".join(each for each in pieces if isinstance(each, Thought) == thought) for thought in (True, False)]
        assert parts == ["a <b\n\nc", answer]


def test_a_host_takes_the_versions_template_arguments_unless_it_has_its_own(service, name):
    model, tokenizer = pair("optional")
    bank = service.open(service.publish(skilled_bank(template_args='{"enable_thinking": false}'), name).address)

    def prompt(**options):
        return tokenizer.decode(Corrector(model, tokenizer, bank, **options).job("7?", 1, "").context)

    assert prompt().endswith("</think>\n\n") and prompt(template_args={"enable_thinking": True}).endswith("assistant\n")
    with pytest.raises(InvalidInput, match="chat_template is not a variable"):
        Corrector(model, tokenizer, LocalBank(skilled_bank(template_args='{"chat_template": "{{ 7 }}"}')))
    with pytest.raises(InvalidInput, match="not a JSON object"):
        skilled_bank(template_args="[]")


def test_the_date_in_a_template_stands_still_unless_it_is_asked_to_move(grader):
    model, tokenizer = pair("dated")

    def opening(**args):
        return tokenizer.decode(corrector_arm("", Corrector(model, tokenizer, None, template_args=args)).identity[1])[
            :16
        ]

    before = date.today()
    assert opening(today="now") in {f"It is {day}" for day in (before, date.today())}
    assert (opening(), opening(today="2030-02-03")) == ("It is 2026-01-01", "It is 2030-02-03")
    assert json.loads(workshop((model, tokenizer), grader).manifest(2).template_args) == {"today": "2026-01-01"}
    with pytest.raises(InvalidInput, match="yesterday"):
        opening(today="yesterday")
