import os
import sys
from collections.abc import Iterator

import click

from host.cli.output import Json, aligned, json_option, show, warn
from host.cli.visit import current_home, visiting
from host.errors import BerthError


@click.command()
@click.option("--skip-model", is_flag=True, help="Make no call to the model. The call costs a few tokens.")
@json_option
def doctor(skip_model: bool, as_json: bool) -> None:
    """Check the home, the database, the sandbox, the model and the channels.

    Each finding names its remedy. It fails if any check does.
    """
    from host.admin.doctor import Finding, examine

    def ask_the_host() -> Iterator[Finding]:
        with visiting() as visit:
            state = visit.client.get("status")
            if state["serving"]:
                yield Finding("host", "ok", f"Running, with pid {state['pid']}.")
            else:
                yield Finding("host", "note", "Not running. `berth serve` starts it.")
            models = [state["model"], state["fallback_model"]]
            models += [agent["model"] for agent in visit.client.get("agents")]
            for model in dict.fromkeys(filter(None, models)):
                if model == "offline":
                    yield Finding(
                        "model", "note", "`offline` is a stand-in. `berth setup` connects a real one."
                    )
                elif not skip_model:
                    try:
                        visit.client.post("model-checks", body={"model": model})
                        yield Finding("model", "ok", f"{model} answers.")
                    except BerthError as error:
                        yield Finding("model", "failed", str(error))
            for channel in visit.client.get("channels")[1:]:
                try:
                    account = visit.client.post("channels", channel["id"], "test")["account"]
                    yield Finding(f"channel:{channel['id']}", "ok", f"It is {account}.")
                except BerthError as error:
                    yield Finding(f"channel:{channel['id']}", "failed", str(error))
            for problem in visit.client.get("status")["problems"]:
                yield Finding(problem["id"], "failed", problem["text"])

    findings = list(examine(current_home(), os.environ, warn))
    try:
        findings.extend(ask_the_host())
    except BerthError as error:
        if all(finding.result != "failed" for finding in findings):  # or it would only say the same again
            findings.append(Finding("host", "failed", str(error)))
    show(findings, _render, as_json=as_json)
    sys.exit(int(any(finding.result == "failed" for finding in findings)))


def _render(findings: Json) -> str:
    return aligned([(finding.result, finding.id, finding.text) for finding in findings])
