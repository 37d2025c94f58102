import { get, path, post, query } from "../api.js";
import { conversation } from "../conversation.js";
import { h } from "../dom.js";
import { when } from "../format.js";
import { badge, button, empty, filters, link, page, pagedTable, select, toast } from "../parts.js";

const LAST = 200; // events, and messages

function extent(route, options) {
  const last = Number(options.last) || LAST;
  return { last, anchor: options.anchor, earlier: (anchor) => `#/${route}${query({ last: 4 * last, anchor })}` };
}

export async function chat({ me, id, options, signal }) {
  const { agents } = await get("me");
  const agent = id ?? [localStorage.agent, "main", agents[0]].find((each) => agents.includes(each));
  const opened = await post("conversations", { agent });
  const session = await get(path`sessions/${opened.session}`);
  localStorage.agent = agent;
  const onchange = (event) => (location.hash = path`#/chat/${event.target.value}`);
  const controls = [
    agents.length > 1 && select(agents, agent, { "aria-label": "Agent", onchange }),
    me.is("admin") && h("a.button", { href: path`#/agents/${agent}` }, "Settings"),
  ];
  return conversation(session, { title: agent, controls, wantsLock: true, signal, ...extent(path`chat/${agent}`, options) });
}

async function replay({ id, options, signal }) {
  const session = await get(path`sessions/${id}`);
  const restart = async () => {
    await post(path`sessions/${id}/restart`);
    toast("Its next message gets a new sandbox.");
  };
  const title = `${session.agent} in ${session.chat ?? "all its chats"}`;
  const controls = button("Restart sandbox", restart);
  return conversation(session, { title, controls, wantsLock: false, signal, ...extent(path`sessions/${id}`, options) });
}

export async function sessions(context) {
  if (context.id) return replay(context);
  const { agent, q } = context.options;
  const columns = {
    Session: (each) => link(path`sessions/${each.id}`, each.id),
    Agent: (each) => each.agent,
    Chat: (each) => [each.chat ?? "all its chats", each.thread && ` › ${each.thread}`].join(""),
    Sandbox: (each) => badge(each.sandbox),
    Active: (each) => when(each.last_active),
  };
  const none = empty("No sessions yet", "One begins with an agent's first message. ", link("chat", "Start a chat."));
  const [agents, list] = await Promise.all([get("agents"), pagedTable((limit) => get("sessions", { agent, q, limit }), columns, none)]);
  const choices = { "": "All agents", ...Object.fromEntries(agents.map((each) => [each.id, each.id])) };
  const form = filters(
    "sessions",
    "Filter",
    h("input.grow", { name: "q", value: q, "aria-label": "Chat or id", placeholder: "Part of a chat's or a session's id" }),
    select(choices, agent ?? "", { name: "agent", "aria-label": "Agent" }),
  );
  return page("Sessions", "Open one to replay it, and to watch it live.", null, form, list);
}
