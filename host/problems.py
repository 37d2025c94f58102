"""What is wrong right now. `berth status` lists it, and admins hear of each problem once."""

from collections.abc import Callable
from dataclasses import dataclass

from host.logs import Log, Redact

log = Log(__name__)


@dataclass(frozen=True)
class Problem:
    id: str
    text: str


class Problems:
    def __init__(self, alert: Callable[[str], None], redact: Redact) -> None:
        self._alert = alert
        self._redact = redact
        self._current: dict[str, str] = {}

    def report(self, subject: str, text: str) -> None:
        """Say what is wrong with `subject`, such as `model:openai:gpt-5`, and how to mend it."""
        text = self._redact(text)
        earlier = self._current.get(subject)
        self._current[subject] = text
        if text != earlier:
            log.warning("problem.reported", subject=subject, problem=text)
        if earlier is None:
            self._alert(text)

    def clear(self, subject: str) -> None:
        if self._current.pop(subject, None) is not None:
            log.info("problem.cleared", subject=subject)

    def current(self) -> list[Problem]:
        return [Problem(subject, text) for subject, text in self._current.items()]
