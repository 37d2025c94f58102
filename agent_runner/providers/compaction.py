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
KEPT_WHOLE = 2
SHORT_CHARACTERS = 300

ASK = Heard(
    "This part of the conversation is about to be replaced by a summary. Write it now, in at most 600 words, and use "
    "no tool. Keep who is who, facts and preferences, decisions, open promises, and the names of files and tasks. "
    "Keep what still matters of any earlier summary.",
    "system",
    sender=SUMMARY_SENDER,
)
INSIST = Heard("Tools are off now. Answer with the summary alone.", "system", sender=SUMMARY_SENDER)
HEADING = "A summary of the conversation before this point (search_history finds the words themselves):\n\n"


def can_make_room(turn: Turn) -> bool:
    return _is_worth_summarising(turn) or bool(_dispensable(turn))


async def make_room(turn: Turn, model: ModelClient, preamble: Preamble) -> Failed | None:
    """Return why that was not possible just now, if it was not."""
    if _is_worth_summarising(turn):
        return await summarise(turn, model, preamble, SUMMARISED_SHARE, is_needed=True)
    for index, entry in _dispensable(turn):
        shortened = f"{entry.text[: SHORT_CHARACTERS // 2]}\n[The rest was left out, to make room.]"
        turn.rewrite(index, index + 1, [replace(entry, text=shortened)])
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
    if isinstance(outcome, Completed) and (outcome.said.calls or not outcome.said.text.strip()):
        outcome = await model.call_once(preamble, [*transcript.entries[:shorter], ASK, INSIST])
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


def _dispensable(turn: Turn) -> list[tuple[int, ToolResult | Heard]]:
    """The turn's long tool results and context-only messages, but for the latest of each."""
    numbered = list(enumerate(turn.entries, turn.transcript.turn_start))
    results = [(index, entry) for index, entry in numbered if isinstance(entry, ToolResult)]
    context = [(index, entry) for index, entry in numbered if isinstance(entry, Heard) and not entry.trigger]
    older: list[tuple[int, ToolResult | Heard]] = [*results[:-KEPT_WHOLE], *context[:-KEPT_WHOLE]]
    return [(index, entry) for index, entry in older if len(entry.text) > SHORT_CHARACTERS]


def _digest(entries: list[Entry]) -> str:
    """What stands in for a summary that the model could not write: the last one, and the starts of later messages."""
    spoken = [entry for entry in entries if isinstance(entry, Heard | Said) and entry.text.strip()]
    earlier = [
        each.text.removeprefix(HEADING)[:MAX_DIGEST_CHARACTERS]
        for each in spoken[:1]
        if each.text.startswith(HEADING)
    ]
    later = "\n".join(
        f"{getattr(each, 'sender', 'you')}: {each.text[:200]}" for each in spoken[len(earlier) :]
    )
    return "\n".join([*earlier, later[-MAX_DIGEST_CHARACTERS:]]).strip()
