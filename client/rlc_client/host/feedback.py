"""The body of `POST /v1/feedback`."""

from typing import Literal, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from rlc_client.host.errors import invalid_body


class Feedback(BaseModel):
    """`id` is a completion's or a response's. `choice` is the index of one of its answers."""

    model_config = ConfigDict(extra="forbid")

    id: str
    choice: int = Field(0, ge=0)
    rating: Literal["good", "bad", ""] | None = None
    correction: str | None = None
    comment: str | None = None

    @classmethod
    def parse(cls, body: bytes) -> Self:
        try:
            return cls.model_validate_json(body)
        except ValidationError as error:
            raise invalid_body(error) from None
