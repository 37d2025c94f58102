import { h } from "./dom.js";
import { count, dollars, words } from "./format.js";

function bar(side, share, attributes = {}) {
  const element = h("div", attributes);
  element.style[side] = `${share > 0 ? Math.max(1, Math.min(100, 100 * share)) : 0}%`;
  return element;
}

/** `points` is a list of [label, value], from left to right. */
export function columns(points, format) {
  const highest = Math.max(...points.map(([, value]) => value));
  if (!highest) return h("p.empty", "Nothing in this period.");
  const summary = points.filter(([, value]) => value).map(([label, value]) => `${label}: ${format(value)}`);
  const bars = points.map(([label, value]) => bar("height", value / highest, { title: `${label}: ${format(value)}` }));
  return h(
    "div",
    h("p.faint.small", `Highest: ${format(highest)}`),
    h("div.bars", { role: "img", "aria-label": summary.join(", ") || "Nothing" }, bars),
    h("div.axis.faint.small", h("span", points[0][0]), h("span", points.at(-1)[0])),
  );
}

export function meter(label, value, share, isBad) {
  const filled = bar("width", share, { class: isBad ? "bad" : null });
  return h("div", h("div.axis.small", h("span.clipped", label), h("span.faint", value)), h("div.meter", filled));
}

export function budgetMeter(budget) {
  const amount = budget.name.endsWith("usd") ? dollars : count;
  const label = `${budget.agent ?? "All agents"}, ${words(budget.name).replace("usd", "cost")}`;
  const isUsedUp = budget.spent >= budget.limit;
  return meter(label, `${amount(budget.spent)} of ${amount(budget.limit)}`, isUsedUp ? 1 : budget.spent / budget.limit, isUsedUp);
}
