"""Searching what was said."""

from agent_runner.protocol import requests
from agent_runner.tools.tool import host_tool

search_history = host_tool(
    "search_history",
    requests.SearchHistory,
    "Search this chat's past messages, also those that you have forgotten.",
)
