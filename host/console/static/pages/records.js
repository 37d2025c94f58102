// The audit log, and search.

import { get, path } from "../api.js";
import { h } from "../dom.js";
import { when } from "../format.js";
import { badge, empty, filters, link, page, pagedTable, select } from "../parts.js";

const OUTCOMES = { "": "Any outcome", success: "Success", denied: "Denied", failure: "Failure", timeout: "Timeout" };

/** The log keeps the start of some JSON. This leaves out its punctuation, and its empty fields. */
function readable(preview) {
  return preview.startsWith("{") ? preview.replace(/"\w+": null(, )?|[{}"]/g, "") : preview;
}

export async function audit({ options: { type, actor, outcome } }) {
  const columns = {
    Event: (each) => each.event_type,
    By: (each) => each.actor_id,
    Outcome: (each) => badge(each.outcome),
    Detail: (each) => h("span.small.whole", [each.tool_name, readable(each.tool_input_preview), each.error_message].filter(Boolean).join(" · ")),
    Time: (each) => when(each.created_at),
  };
  const load = async (limit) => (await get("audit", { type, actor, outcome, limit })).reverse();
  const form = filters(
    "audit",
    "Filter",
    h("input.grow", { name: "type", value: type, "aria-label": "Event", placeholder: "Event, such as approval" }),
    h("input.grow", { name: "actor", value: actor, "aria-label": "By", placeholder: "By, such as agent:main" }),
    select(OUTCOMES, outcome ?? "", { name: "outcome", "aria-label": "Outcome" }),
  );
  const list = await pagedTable(load, columns, empty("No such events", "Try fewer filters."));
  return page("Audit", "Every security decision, the latest first.", null, form, list);
}

export async function search({ options: { q } }) {
  const columns = {
    Message: (each) => each.excerpt,
    From: (each) => each.sender,
    Chat: (each) => link(path`chats/${each.chat}`, each.chat),
    Time: (each) => when(each.timestamp),
  };
  const input = h("input.grow", { type: "search", name: "q", value: q, "aria-label": "Words", placeholder: "Words to find", "data-first": true });
  const hint = (title, text) => h("div.card", empty(title, text));
  const none = empty("Nothing was found", "Every word must occur. Try fewer, or end one with *.");
  const results = q
    ? await pagedTable((limit) => get("search", { q, limit }), columns, none).catch((error) => hint("That cannot be searched for", error.message))
    : hint("Search every chat", 'Type some words, a "phrase in quotes", or the start of a word with *.');
  return page("Search", "All that was said, on every channel.", null, filters("search", "Search", input), results);
}
