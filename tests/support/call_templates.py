"""Small chat templates of our own that write calls in the styles of open models, with the tokens that those have."""

from tests.support.models import tiny_model, tiny_tokenizer

_NAME, _ARGUMENTS = "{{ c.function.name }}", "{{ c.function.arguments | tojson }}"
_EACH = "{% for k, v in c.function.arguments.items() %}"

STYLES = {
    "plain": (None, []),
    "hermes": (
        '{{ "\n" if not loop.first }}<tool_call>\n{"name": "'
        + _NAME
        + '", "arguments": '
        + _ARGUMENTS
        + "}\n</tool_call>",
        ["<tool_call>", "</tool_call>"],
    ),
    "llama": (
        '{{ raise_exception("one call") if not loop.first }}{"name": "'
        + _NAME
        + '", "parameters": '
        + _ARGUMENTS
        + "}",
        [],
    ),
    "xml": (
        f"<tool_call>\n<function={_NAME}>\n{_EACH}"
        + "<parameter={{ k }}>\n{{ v }}\n</parameter>\n{% endfor %}</function>\n</tool_call>",
        ["<tool_call>", "</tool_call>"],
    ),
    "glm": (
        f"<tool_call>{_NAME}{_EACH}"
        + "<arg_key>{{ k }}</arg_key><arg_value>{{ v }}</arg_value>{% endfor %}</tool_call>",
        ["<tool_call>", "</tool_call>", "<arg_key>", "</arg_key>", "<arg_value>", "</arg_value>"],
    ),
    "gemma": (
        "<|tool_call>call:" + _NAME + '{{ "{" }}' + _EACH + '{{ k }}:<|"|>{{ v }}<|"|>{% endfor %}}<tool_call|>',
        ["<|tool_call>", "<tool_call|>", '<|"|>'],
    ),
    "mistral": (f"[TOOL_CALLS]{_NAME}[ARGS]{_ARGUMENTS}", ["[TOOL_CALLS]", "[ARGS]"]),
    "harmony": (
        f" to=functions.{_NAME}<|channel|>commentary json<|message|>{_ARGUMENTS}",
        ["<|channel|>", "<|message|>", "<|end|>", "<|start|>"],
    ),
}


def calling_pair(style, thinks=False):
    """A random model and a tokenizer. With `thinks`, the prompt opens the model's reasoning."""
    (call, marks), tokenizer = STYLES[style], tiny_tokenizer()
    tokenizer.add_special_tokens({"additional_special_tokens": [*marks, *["<think>", "</think>"] * thinks]})
    tools = "{% if tools %}<s>tools\n{{ tools | tojson }}</s>{% endif %}" if call else ""
    calls = "{% for c in m.tool_calls or [] %}" + (call or "") + "{% endfor %}"
    said = "{{ '<think>\n\n</think>\n\n' if m.role == 'assistant' }}" * thinks
    opening = "\n"
    if style == "harmony":
        opening, said = "", "{{ '<|channel|>final<|message|>' if m.role == 'assistant' and not m.tool_calls }}"
        calls = calls.replace("m.tool_calls or []", "(m.tool_calls or [])[:1]")
    tokenizer.chat_template = (
        tools
        + "{% for m in messages %}<s>{{ m.role }}"
        + opening
        + said
        + "{{ m.content }}"
        + calls
        + "</s>{% endfor %}"
        "{% if add_generation_prompt %}<s>assistant" + opening + "<think>\n" * thinks + "{% endif %}"
    )
    return tiny_model(vocab_size=len(tokenizer) + 3), tokenizer
