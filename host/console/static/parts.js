// What pages are made of.

import { query } from "./api.js";
import { h, icon, pause } from "./dom.js";
import { words } from "./format.js";

export const PAGE_ROWS = 50;
const TONES = {
  good: ["ok", "active", "running", "completed", "approved", "success", "answered"],
  warn: ["degraded", "connecting", "paused", "waiting", "pending", "applying", "in_progress", "skipped", "timeout", "conflict", "drift", "late"],
  bad: ["failed", "failing", "failure", "denied", "blocked"],
};

export const toasts = h("div.toasts", { role: "status" });

export async function toast(text) {
  const note = toasts.appendChild(h("div", text));
  await pause(3 + text.length / 20);
  note.remove();
}

/** A button that ignores clicks while its action runs, and says why that failed. */
export function button(label, action, kind, attributes = {}) {
  const element = h(kind ? `button.${kind}` : "button", { type: "button", ...attributes }, label);
  element.addEventListener("click", async () => {
    if (element.ariaBusy) return;
    element.ariaBusy = "true";
    try {
      await action();
    } catch (error) {
      toast(error.message);
    } finally {
      element.ariaBusy = null;
    }
  });
  return element;
}

export function iconButton(name, label, action, kind = "quiet") {
  return button(icon(name), action, kind, { "aria-label": label, title: label });
}

export function page(title, about, actions, ...content) {
  const heading = h("div.heading", h("div", h("h1", title), about && h("p.faint", about)), h("div.row", actions));
  return h("div.page", heading, content);
}

export const section = (title, ...content) => h("section.stack", h("h2", title), content);
export const card = (title, ...content) => h("section.card.stack", h("h2", title), content);
export const empty = (title, ...advice) => h("div.empty", h("h2", title), h("p", advice));
export const link = (route, label) => h("a", { href: `#/${route}` }, label);
export const clipped = (text) => text && h("span.clipped", { title: text }, text);
export const actions = (...buttons) => h("div.row", buttons);

export function badge(state) {
  const tone = Object.keys(TONES).find((each) => TONES[each].includes(state));
  return h(tone ? `span.badge.${tone}` : "span.badge", words(state));
}

export function figures(values) {
  const cards = Object.entries(values).map(([name, value]) => h("div.card", h("span.faint.small", name), h("strong", value)));
  return h("div.figures", cards);
}

/** `columns` maps each heading to a function of a row. `more(count)` loads that many rows, the first ones included. */
export function table(rows, columns, whenEmpty, more, asked = PAGE_ROWS) {
  if (!rows.length) return h("div.card", whenEmpty);
  const named = Object.entries(columns);
  const head = h("tr", named.map(([name]) => h("th", { scope: "col" }, name)));
  const body = rows.map((row) => h("tr", named.map(([name, cell]) => h("td", { "data-label": name }, cell(row)))));
  const showMore = async () => {
    const longer = table(await more(2 * asked), columns, whenEmpty, more, 2 * asked);
    element.replaceWith(longer);
    longer.querySelector(".more button")?.focus({ preventScroll: true });
  };
  const footer = more && rows.length >= asked && h("div.more", button("Show more", showMore, "quiet"));
  const element = h("div.card.table", h("table", h("thead", head), h("tbody", body)), footer || null);
  return element;
}

export async function pagedTable(load, columns, whenEmpty) {
  return table(await load(PAGE_ROWS), columns, whenEmpty, load);
}

/** `options` is a list of values, or maps each value to its label. */
export function select(options, value, attributes) {
  const pairs = Array.isArray(options) ? options.map((each) => [each, each]) : Object.entries(options);
  return h("select", attributes, pairs.map(([key, label]) => h("option", { value: key, selected: key === value }, label)));
}

/** Its values go into the address, so that a result can be bookmarked. */
export function filters(route, verb, ...controls) {
  const onsubmit = (event) => {
    event.preventDefault();
    location.hash = `#/${route}${query(Object.fromEntries(new FormData(event.target)))}`;
  };
  return h("form.row", { onsubmit, role: "search" }, controls, h("button.primary", verb));
}
