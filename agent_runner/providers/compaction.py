"""Making room in a conversation: old turns become a summary, and a long turn gives up its older tool output."""

from dataclasses import replace

from agent_runner.protocol.model import (
    SUMMARY_SENDER,
    Completed,
    Entry,
    Failed,
    Heard,
    Preamble,
    Said,
    ToolResult,
)
from agent_runner.providers.model_client import ModelClient
from agent_runner.turn import Turn

SUMMARISED_SHARE = 0.8  # of the finished turns. Cutting rarely and deeply keeps the prefix cached for long
WORTHWHILE_SHARE = 0.25  # of the whole; so one oversized message does not cost a conversation its detail
MAX_DIGEST_CHARACTERS = 3000
KEPT_RESULTS = 2
SHORT_RESULT_CHARACTERS = 300

ASK = Heard(
    "This part of the conversation is about to be replaced by a summary. Write it now, in at most 600 words, and use "
    "no tool. Keep who is who, facts and preferences, decisions, open promises, and the names of files and tasks. "
    "Keep what still matters of any earlier summary.",
    "system",
    sender=SUMMARY_SENDER,
)
HEADING = "A summary of the conversation before this point (search_history finds the words themselves):\n\n"


def can_make_room(turn: Turn) -> bool:
    return _is_worth_summarising(turn) or bool(_long_results(turn))


async def make_room(turn: Turn, model: ModelClient, preamble: Preamble) -> Failed | None:
    """Return why that was not possible just now, if it was not."""
    if _is_worth_summarising(turn):
        return await summarise(turn, model, preamble, SUMMARISED_SHARE, is_needed=True)
    for index, result in _long_results(turn):
        shortened = f"{result.text[: SHORT_RESULT_CHARACTERS // 2]}\n[The rest was left out, to make room.]"
        turn.rewrite(index, index + 1, [replace(result, text=shortened)])
    return None


async def summarise(
    turn: Turn, model: ModelClient, preamble: Preamble, share: float, *, is_needed: bool
) -> Failed | None:
    """It cuts only where a turn ends, so a tool call is never parted from its result."""
    transcript = turn.transcript
    end = shorter = transcript.boundary(transcript.turn_start, share)
    while True:  # the request begins as the last one did, so most of it is read from the provider's cache
        outcome = await model.call_once(preamble, [*transcript.entries[:shorter], ASK])
        if (
            isinstance(outcome, Completed)
            or outcome.cause != "overflow"
            or (half := transcript.boundary(shorter, 0.5)) == shorter
        ):
            break
        shorter = half
    if isinstance(outcome, Failed) and outcome.cause == "unavailable":
        return outcome
    written = outcome.said.text.strip() if isinstance(outcome, Completed) and not outcome.said.calls else ""
    if not written and not is_needed:
        return outcome if isinstance(outcome, Failed) else Failed("rejected", "The model wrote no summary.")
    summary = "\n\n".join(
        filter(None, (written, _digest(transcript.entries[shorter if written else 0 : end])))
    )
    turn.rewrite(0, end, [Heard(HEADING + summary, "system"), Said("Understood.")])
    return None


def _is_worth_summarising(turn: Turn) -> bool:
    transcript, finished = turn.transcript, turn.transcript.turn_start
    is_only_a_summary = (
        finished == 2 and isinstance(first := transcript.entries[0], Heard) and first.text.startswith(HEADING)
    )
    return (
        finished >= 2
        and not is_only_a_summary
        and transcript.size(0, finished) >= WORTHWHILE_SHARE * transcript.size()
    )


def _long_results(turn: Turn) -> list[tuple[int, ToolResult]]:
    numbered = enumerate(turn.entries, turn.transcript.turn_start)
    results = [(index, entry) for index, entry in numbered if isinstance(entry, ToolResult)][:-KEPT_RESULTS]
    return [(index, result) for index, result in results if len(result.text) > SHORT_RESULT_CHARACTERS]


def _digest(entries: list[Entry]) -> str:
    """What stands in for a summary that the model could not write: the last one, and the starts of later messages."""
    heard = [entry for entry in entries if isinstance(entry, Heard)]
    earlier = [
        each.text.removeprefix(HEADING)[:MAX_DIGEST_CHARACTERS]
        for each in heard[:1]
        if each.text.startswith(HEADING)
    ]
    later = "\n".join(f"{each.sender}: {each.text[:200]}" for each in heard[len(earlier) :])
    return "\n".join([*earlier, later[-MAX_DIGEST_CHARACTERS:]]).strip()
