"""Running a model's tool call, whatever is wrong with it."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from agent_runner.commands import MAX_OUTPUT_CHARACTERS, keep_whole
from agent_runner.host_line import HostLine
from agent_runner.mailboxes import Incoming, Mailboxes
from agent_runner.protocol.codec import ShapeError, decode, decode_object, encode, storable
from agent_runner.protocol.model import ToolCall, ToolResult, ToolSpec
from agent_runner.tools.tool import Tool, ToolContext, ToolError

if TYPE_CHECKING:
    from agent_runner.tools.mcp import McpTools

INTERRUPTED = "The sandbox restarted during this call. It may have done all, part or none of its work."
NOT_ISOLATED = (
    "{name} is off, because this agent runs in the `process` sandbox, which has no isolation. "
    "An admin can install Docker or bubblewrap and set `sandbox` in config.toml."
)


class Toolbox:
    def __init__(
        self, tools: Sequence[Tool[Any]], host: HostLine, mailboxes: Mailboxes, workspace: Path
    ) -> None:
        self._tools = {tool.spec.name: tool for tool in tools}
        self._host = host
        self._mailboxes = mailboxes
        self._workspace = workspace
        self._mcp: McpTools | None = None
        self._prepared_for = ""

    async def prepare(self, answering: Incoming) -> None:
        """Bring the tools of MCP servers up to date, once for each message."""
        if answering.id == self._prepared_for or not (self._mcp or self._host.settings.mcp_servers):
            return
        from agent_runner.tools.mcp import McpTools

        self._mcp = self._mcp or McpTools(self._host, self._workspace)
        own = [tool for name, tool in self._tools.items() if not name.startswith("mcp__")]
        self._tools = {tool.spec.name: tool for tool in (*own, *await self._mcp.refresh())}
        self._prepared_for = answering.id

    def specs(self) -> tuple[ToolSpec, ...]:
        return tuple(tool.spec for tool in self._tools.values() if self._is_on(tool))

    async def run(self, call: ToolCall, answering: Incoming, *, may_have_run: bool) -> ToolResult:
        try:
            tool = self._find(call.name)
            if may_have_run and not tool.repeatable:
                return ToolResult(call.id, call.name, INTERRUPTED, "interrupted")
            given = call.arguments.strip() or "{}"
            arguments = decode_object(given) if tool.arguments is dict else decode(tool.arguments, given)
            if refusal := await self._host.permit(call.name, encode(arguments)):
                raise ToolError(refusal)
            context = ToolContext(call.id, answering, self._host, self._mailboxes, self._workspace)
            return ToolResult(
                call.id, call.name, _cut(storable(await tool.run(arguments, context)), context.overflow)
            )
        except ShapeError as error:
            fault = f"Bad arguments for {call.name}: {error}"
        except (ToolError, OSError, ValueError) as error:
            fault = str(error)
        return ToolResult(call.id, call.name, storable(f"Error: {fault}"), "error")

    def _find(self, name: str) -> Tool[Any]:
        if name not in self._tools:
            known = ", ".join(spec.name for spec in self.specs())
            raise ToolError(f"There is no tool {name[:100]!r}. The tools are: {known}.")
        if not self._is_on(self._tools[name]):
            raise ToolError(NOT_ISOLATED.format(name=name))
        return self._tools[name]

    def _is_on(self, tool: Tool[Any]) -> bool:
        return self._host.settings.isolated or not tool.needs_isolation


def _cut(text: str, whole: Path) -> str:
    if len(text) <= MAX_OUTPUT_CHARACTERS + 1000:  # a tool that cuts its own result adds a remark
        return text
    where = f"; the whole is in {whole}" if keep_whole(whole, text.encode()) else ""
    return (
        f"{text[:MAX_OUTPUT_CHARACTERS]}\n[{len(text) - MAX_OUTPUT_CHARACTERS:,} characters left out{where}]"
    )
