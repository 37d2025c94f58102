import json
import tomllib

from tests.support.model_server import Reply
from tests.support.terminal import Terminal


def saved(home):
    return tomllib.loads(home.home.config.read_text()), json.loads(home.home.secrets.read_text())


def test_flags_answer_every_question_and_a_round_trip_is_proved(home, server):
    server.script(Reply("ready"), Reply("Hello there."))
    model = "anthropic:claude-sonnet-5-5"
    printed = home.berth("setup", "--model", model, "--base-url", server.url, "--key-stdin", stdin=server.key)
    assert ("Hello there." in printed, server.key in printed) == (True, False)
    config, secrets = saved(home)
    assert (config["model"], config["providers"]) == (model, {"anthropic": {"base_url": server.url}})
    assert (config["sandbox"], secrets) == ("process", {"ANTHROPIC_API_KEY": server.key})


def test_a_wrong_key_saves_nothing_and_troubles_no_running_host(start_host, server):
    host = start_host(environment={"WRONG": "sk-wrong-key"})
    before = host.home.config.read_text()
    flags = ["--model", "openai:gpt-4.1", "--base-url", f"{server.url}/v1", "--key-env", "WRONG"]
    complaint = host.refusal("setup", *flags)
    assert ("Nothing was saved" in complaint, "sk-wrong-key" in complaint) == (True, False)
    assert (host.home.config.read_text(), host.home.secrets.exists()) == (before, False)
    assert host.status()["problems"] == []


def test_it_asks_in_a_terminal(home, server):
    with Terminal(home, "setup") as terminal:
        for question, answer in (("Provider", "custom"), ("Model", "qwen"), ("URL", f"{server.url}/v1")):
            terminal.expect(question)
            terminal.answer(f"{answer}\n")
        terminal.expect("API key")
        terminal.type(f"{server.key}\n")
        terminal.expect("It works")
        assert (terminal.status(), server.key in terminal.text()) == (0, False)
    config, secrets = saved(home)
    assert config["providers"]["custom"]["key_secret"] == "CUSTOM_API_KEY"
    assert secrets == {"CUSTOM_API_KEY": server.key}


def test_without_a_terminal_a_missing_answer_names_its_flag(home):
    assert "--model" in home.refusal("setup", status=2)
    assert "--base-url" in home.refusal("setup", "--model", "vllm:qwen", status=2)
    assert "--key-stdin" in home.refusal("setup", "--model", "openai:gpt-4.1", status=2)
    assert "provider:model" in home.refusal("setup", "--model", "gpt-4.1")
    assert "http or https" in home.refusal("setup", "--model", "vllm:qwen", "--base-url", "localhost")
    assert "It works" in home.berth("setup", "--model", "offline")
