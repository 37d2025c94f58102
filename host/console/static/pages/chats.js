import { call, get, path, post } from "../api.js";
import { h } from "../dom.js";
import { words } from "../format.js";
import { dialog, form } from "../forms.js";
import { actions, badge, button, card, empty, link, page, pagedTable, section, table, toast } from "../parts.js";
import { Timeline } from "../timeline.js";

const POLICIES = { request_approval: "Ask an admin", strict: "Turn them away", public: "Let anybody talk" };
const ENGAGE = { always: "Every message", mention: "Mentions", "mention-sticky": "A mention, and what follows", pattern: "A pattern" };
const SESSIONS = { shared: "One for the chat", "per-thread": "One for each thread", "agent-shared": "One for all its chats" };
const IGNORED = { drop: "Hidden from the agent", accumulate: "Kept as context" };

function wiringFields(wiring) {
  return [
    { name: "engage", label: "It answers", options: ENGAGE, value: wiring.engage },
    { name: "pattern", label: "Pattern", value: wiring.pattern, hint: "A regular expression, if it answers a pattern." },
    { name: "session_mode", label: "Conversations", options: SESSIONS, value: wiring.session_mode },
    { name: "ignored", label: "Other messages", options: IGNORED, value: wiring.ignored },
    { name: "priority", label: "Priority", type: "number", value: wiring.priority ?? 0, hint: "The highest that is called on answers." },
  ];
}

async function detail({ id, refresh }) {
  const [room, wirings, agents, messages] = await Promise.all([
    get(path`rooms/${id}`),
    get("wirings", { room: id }),
    get("agents"),
    get(path`rooms/${id}/messages`),
  ]);
  const store = async (method, agent, values) => {
    const body = values && { ...values, priority: Number(values.priority), pattern: values.engage === "pattern" ? values.pattern : null };
    await call(method, path`wirings/${id}/${agent}`, body);
    await refresh();
  };
  const free = agents.map((each) => each.id).filter((each) => !room.agents.includes(each));
  const fields = [{ name: "agent", label: "Agent", options: free }, ...wiringFields({ engage: room.group ? "mention" : "always" })];
  const add = () => dialog("Wire an agent", null, fields, "Wire", ({ agent, ...values }) => store("POST", agent, values));
  const edit = (each) => dialog(`${each.agent} in this chat`, null, wiringFields(each), "Save", (values) => store("PATCH", each.agent, values));
  const remove = (each) => dialog(`Take ${each.agent} off this chat?`, "Its sessions are kept.", [], "Take off", () => store("DELETE", each.agent));
  const columns = {
    Agent: (each) => link(path`agents/${each.agent}`, each.agent),
    Answers: (each) => (each.pattern ? h("code", each.pattern) : ENGAGE[each.engage]),
    Sessions: (each) => SESSIONS[each.session_mode],
    Others: (each) => IGNORED[each.ignored],
    "": (each) => actions(button("Edit", () => edit(each), "quiet"), button("Take off", () => remove(each), "quiet.danger")),
  };
  const settings = form(
    [
      { name: "name", label: "Name", value: room.name },
      { name: "policy", label: "Unknown senders", options: POLICIES, value: room.policy },
      { name: "blocked", label: "State", options: { no: "Open", yes: "Blocked" }, value: room.blocked ? "yes" : "no" },
    ],
    "Save",
    async ({ name, policy, blocked }) => {
      await call("PATCH", path`rooms/${id}`, { name: name ?? "", policy, blocked: blocked === "yes" });
      toast("Saved.");
      await refresh();
    },
  );
  const timeline = new Timeline({ hasChat: true });
  messages.forEach((each) => timeline.addMessage(each));
  return page(
    room.name ?? room.id,
    `${room.group ? "A group" : "A direct chat"}${room.name ? `, ${room.id}` : ""}`,
    free.length > 0 && button("Wire an agent", add, "primary"),
    section("Agents", table(wirings, columns, empty("No agent hears this chat", "Wire one, and it will answer here."))),
    h("div.columns", card("Settings", settings), card("Latest messages", timeline.entries, empty("No messages", "Nothing has been said here."))),
  );
}

export async function chats(context) {
  if (context.id) return detail(context);
  const columns = {
    Chat: (each) => link(path`chats/${each.id}`, each.name ?? each.id),
    Channel: (each) => each.id.split(":")[0],
    Kind: (each) => (each.group ? "Group" : "Direct"),
    Agents: (each) => each.agents.join(", ") || h("span.faint", "none"),
    Strangers: (each) => (each.blocked ? badge("blocked") : (POLICIES[each.policy] ?? words(each.policy))),
  };
  const fields = [
    { name: "id", label: "Id", required: true, hint: "Such as telegram:-100123, or a plain name for a local chat." },
    { name: "group", label: "Kind", options: { yes: "Group", no: "Direct" } },
  ];
  const create = () =>
    dialog("New chat", "A chat on a platform also appears by itself, once somebody writes to the bot.", fields, "Create", async (values) => {
      location.hash = path`#/chats/${(await post("rooms", { id: values.id, group: values.group === "yes" })).id}`;
    });
  const list = await pagedTable((limit) => get("rooms", { limit }), columns);
  return page("Chats and wirings", "Where people write, and which agents answer.", button("New chat", create, "primary"), list);
}
