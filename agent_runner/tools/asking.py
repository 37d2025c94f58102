"""Tools that ask a person: the user a question, or an admin for approval."""

from agent_runner.protocol import requests
from agent_runner.tools.tool import host_tool

LATER = "An admin must approve. Do not wait: end your turn, and a message will bring the outcome."

TOOLS = (
    host_tool(
        "ask_user_question",
        requests.AskUserQuestion,
        "Ask the chat a question with options, and wait for the choice or for the timeout.",
    ),
    host_tool(
        "install_packages",
        requests.InstallPackages,
        f"Add packages to your sandbox for good. {LATER}",
        needs_isolation=True,
    ),
    host_tool(
        "request_rebuild",
        requests.RequestRebuild,
        f"Install your packages again, in the newest versions that their names allow. {LATER}",
        needs_isolation=True,
    ),
    host_tool(
        "add_mcp_server",
        requests.AddMcpServer,
        f"Get the tools of an MCP server. {LATER}",
        needs_isolation=True,
    ),
    host_tool(
        "create_agent", requests.CreateAgent, f"Create an agent that you can then send work to. {LATER}"
    ),
)
