"""What else a request may be: a bare prompt, tools, and variables for the chat template."""

import copy
import json

import openai
import pytest

from rlc_client import Corrector, LocalBank
from rlc_client.engines.transformers.runners import Runner
from rlc_client.host.tools import message_of
from tests.support.host import hosted
from tests.support.models import QUESTIONS, prompt_ids, skilled_bank

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")

TEMPLATE = (
    "{% if tools %}<s>tools\n{{ tools | tojson }}</s>{% endif %}"
    "{% for m in messages %}<s>{{ m.role }}\n{{ m.content }}"
    "{% for call in m.tool_calls or [] %}{{ call.function.name }}({{ call.function.arguments.a }}){% endfor %}</s>"
    "{% endfor %}<s>assistant\n{% if enable_thinking is false %}<think></think>{% endif %}"
)
TOOLS = [{"type": "function", "function": {"name": "add", "parameters": {"type": "object"}}}]
CALL = '{"name": "add", "arguments": {"a": 2}}'
ASKED = {"model": "org/tiny", "messages": [{"role": "user", "content": "7?"}]}


@pytest.fixture(scope="module")
def corrector(tiny):
    tokenizer = copy.deepcopy(tiny[1])
    tokenizer.chat_template = TEMPLATE
    return Corrector(tiny[0], tokenizer, LocalBank(skilled_bank(scale=20)))


@pytest.fixture(scope="module")
def client(corrector):
    with hosted(corrector, max_new_tokens=99, max_prompt_tokens=400) as (client, _):
        yield client


@pytest.fixture
def script(corrector, monkeypatch):
    """Has the model write a text, and returns the list of the rows that it is given."""

    def write(text):
        tokens, rows, advance = [*corrector.decoder.codec.encode(text), 1], [], Runner.advance

        def scripted(self):
            rows.extend(row for row in self.rows if row not in rows)
            return {row: tokens[len(row.ids) - len(row.job.context)] for row in advance(self)}

        monkeypatch.setattr(Runner, "advance", scripted)
        return rows

    return write


def test_a_bare_prompt_as_text_or_tokens_is_corrected_as_its_chat_is(tiny, corrector, client):
    answers, ids = corrector.solve(QUESTIONS[:2], 16), [prompt_ids(tiny[1], q, "Be brief.") for q in QUESTIONS[:2]]
    for prompts in (ids, tiny[1].batch_decode(ids)):
        both = client.completions.create(model="org/tiny", prompt=prompts)
        assert [choice.text for choice in both.choices] == [answer.text for answer in answers]
        assert (both.object, both.usage.prompt_tokens) == ("text_completion", sum(map(len, ids)))
        assert both.choices[0].rlc["interventions"] == answers[0].interventions > 0
        chunks = [
            each.choices[0] for each in client.completions.create(model="org/tiny", prompt=prompts[0], stream=True)
        ]
        assert ("".join(chunk.text for chunk in chunks), chunks[-1].finish_reason) == (answers[0].text, "length")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"prompt": ""}, "prompt"),
        ({"prompt": []}, "prompt"),
        ({"prompt": [[]]}, "no tokens"),
        ({"prompt": [5, 10**6]}, "must lie between 0 and"),
        ({"prompt": [-1]}, "must lie between 0 and"),
        ({"prompt": "7" * 500}, "this host takes 400"),
        ({"echo": True, "logprobs": 1}, "does not support"),
        ({"suffix": "x"}, "suffix"),
    ],
)
def test_a_bad_bare_prompt_is_refused_with_its_cause(client, options, cause):
    with pytest.raises(openai.BadRequestError, match=cause):
        client.completions.create(**{"model": "org/tiny", "prompt": "7?"} | options)


def test_tools_and_variables_reach_the_template_and_the_question_is_still_found(tiny, client, script):
    rows = script(CALL)
    call = {"id": "1", "type": "function", "function": {"name": "add", "arguments": '{"a": 2}'}}
    later = [{"role": "assistant", "content": None, "tool_calls": [call]}, {"role": "tool", "content": "4"}]
    options = {
        "tools": TOOLS,
        "tool_choice": "none",
        "extra_body": {"chat_template_kwargs": {"enable_thinking": False}},
    }
    (choice,) = client.chat.completions.create(**ASKED | {"messages": ASKED["messages"] + later}, **options).choices
    assert (choice.message.content, choice.message.tool_calls, choice.finish_reason) == (CALL, None, "stop")
    job = rows[0].job
    assert tiny[1].decode(job.context) == (
        f"<s>tools\n{json.dumps(TOOLS)}</s><s>system\nBe brief.</s><s>user\n7?</s>"
        "<s>assistant\nadd(2)</s><s>tool\n4</s><s>assistant\n<think></think>"
    )
    assert tiny[1].decode(job.context[slice(*job.question)]) == "4"


def test_a_call_comes_back_as_one_whole_or_streamed(client, script):
    script(f"I add.\n<tool_call>\n{CALL}\n</tool_call>")
    with client.chat.completions.stream(**ASKED, tools=TOOLS) as stream:
        streamed = stream.get_final_completion()
    for (choice,) in (client.chat.completions.create(**ASKED, tools=TOOLS).choices, streamed.choices):
        (call,) = choice.message.tool_calls
        assert (call.function.name, json.loads(call.function.arguments)) == ("add", {"a": 2})
        assert (choice.message.content, choice.finish_reason) == ("I add.", "tool_calls")


@pytest.mark.parametrize(
    ("text", "calls"),
    [
        (CALL, 1),
        ('{"name": "add", "parameters": {"a": 2}}', 1),
        (f" [{CALL}, {CALL}]", 2),
        (f"<tool_call>{CALL}</tool_call>\n<tool_call>{CALL}", 2),
        (CALL.replace("add", "other"), 0),
        (f"<tool_call>{CALL[:-3]}", 0),
        ('{"name": ["add"]}', 0),
        ("[]", 0),
        ("42", 0),
    ],
)
def test_what_is_no_call_of_an_offered_tool_stays_text(text, calls):
    message = message_of(text, {"add"})
    assert (len(message.get("tool_calls", ())), message["content"]) == (calls, None if calls else text)
