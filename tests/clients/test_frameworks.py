"""LangChain, Pydantic AI, DSPy and instructor, given only the server's address, a key and the model's name."""

from typing import Literal

import pytest
from pydantic import BaseModel


class Weather(BaseModel):
    """A forecast."""

    city: Literal["Paris", "Oslo"]
    rain: bool


ASKED = "Will it rain in Oslo?"


@pytest.fixture(autouse=True)
def address(server, monkeypatch, tmp_path):
    monkeypatch.setenv("OPENAI_BASE_URL", server.url)
    monkeypatch.setenv("OPENAI_API_KEY", server.key)
    monkeypatch.setenv("DSPY_CACHEDIR", str(tmp_path))  # or an earlier run's replies would answer
    monkeypatch.setenv("LITELLM_LOCAL_MODEL_COST_MAP", "True")  # or DSPy fetches a price list


@pytest.mark.parametrize("responses", [None, True])
def test_langchain(server, responses):
    from langchain_openai import ChatOpenAI

    chat = ChatOpenAI(model=server.model, use_responses_api=responses)
    assert chat.invoke(server.question).text == server.fixed
    assert "".join(chunk.text for chunk in chat.stream(server.question)) == server.fixed
    assert isinstance(chat.with_structured_output(Weather).invoke(ASKED), Weather)
    call = chat.bind_tools([Weather], tool_choice="any").invoke(ASKED).tool_calls[0]
    assert call["name"] == "Weather" and Weather(**call["args"])


def test_pydantic_ai(server):
    from pydantic_ai import Agent, NativeOutput

    model = f"openai:{server.model}"
    assert Agent(model).run_sync(server.question).output == server.fixed
    assert Agent(model).run_stream_sync(server.question).get_output() == server.fixed
    assert isinstance(Agent(model, output_type=Weather).run_sync(ASKED).output, Weather)
    assert isinstance(Agent(model, output_type=NativeOutput(Weather)).run_sync(ASKED).output, Weather)


def test_pydantic_ai_with_a_tool_on_offer(server):
    from pydantic_ai import Agent

    def forecast(city: Literal["Paris", "Oslo"]) -> str:
        """Looks up the weather."""
        return "rain"

    assert Agent(f"openai:{server.model}", tools=[forecast]).run_sync(server.question).output == server.fixed


def test_dspy(server):
    import dspy

    class Where(dspy.Signature):
        """Name the city that the question is about."""

        question: str = dspy.InputField()
        city: str = dspy.OutputField()

    model = dspy.LM(f"openai/{server.model}", api_base=server.url, api_key=server.key)
    (said,) = model(server.question)
    assert (said["text"] if isinstance(said, dict) else said) == server.fixed
    # DSPy sends no schema for a model that it does not know, so nothing holds this small one to a list of cities.
    with dspy.context(lm=model):
        assert dspy.Predict(Where)(question=ASKED).city


def test_instructor(server):
    import instructor

    client, messages = instructor.from_provider(f"openai/{server.model}"), [{"role": "user", "content": ASKED}]
    assert isinstance(client.create(response_model=Weather, messages=messages), Weather)
    *_, last = client.create_partial(response_model=Weather, messages=messages)
    assert Weather(**last.model_dump())
