"""Several addresses of one bank service, used one at a time: the next takes over when the present one fails."""

from collections.abc import Callable, Sequence
from typing import TypeVar

from rlc_client.banks.connection import ClientClosed, Connection
from rlc_proto.errors import Exhausted, ServiceUnavailable

_T = TypeVar("_T")

_HEALTH_SECONDS = 2.0


class Replicas:
    def __init__(self, connections: Sequence[Connection]) -> None:
        self._connections = connections
        self._preferred = 0

    def ask(self, call: Callable[[Connection], _T]) -> _T:
        """For calls that are safe to repeat. Each replica is tried once, beginning with the last that answered."""
        count, first = len(self._connections), self._preferred
        failures = []
        for number in range(first, first + count):
            try:
                outcome = call(self._connections[number % count])
            except (ServiceUnavailable, Exhausted) as error:
                if count == 1 or isinstance(error, ClientClosed):
                    raise
                failures.append(str(error))
            else:
                self._preferred = number % count
                return outcome
        raise ServiceUnavailable(f"none of {count} replicas answers: {'; '.join(failures)}")

    def pick(self) -> Connection:
        """For calls that must not be repeated: a replica that is healthy now."""

        def healthy(connection: Connection) -> Connection:
            connection.check_health(min(connection.timeout, _HEALTH_SECONDS))
            return connection

        return self.ask(healthy) if len(self._connections) > 1 else self._connections[0]

    def close(self) -> None:
        for connection in self._connections:
            connection.close()
