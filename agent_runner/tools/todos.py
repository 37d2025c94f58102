"""The agent's plan, for people to follow."""

from agent_runner.protocol import requests
from agent_runner.tools.tool import host_tool

write_todos = host_tool(
    "write_todos",
    requests.WriteTodos,
    "Replace your list of steps, which the user can see. Use it for work of several steps, and keep it current.",
)
