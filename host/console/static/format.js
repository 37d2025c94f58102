// Times and amounts, in the reader's own language and zone.

import { h } from "./dom.js";

const HOUR = new Intl.DateTimeFormat([], { hour: "numeric", minute: "2-digit" });
const DAY = new Intl.DateTimeFormat([], { month: "short", day: "numeric", hour: "numeric", minute: "2-digit" });
const YEAR = new Intl.DateTimeFormat([], { dateStyle: "medium", timeStyle: "short" });
const COMPACT = new Intl.NumberFormat([], { notation: "compact", maximumFractionDigits: 1 });

export function when(iso) {
  if (!iso) return null;
  const [time, now] = [new Date(iso), new Date()];
  const isToday = time.toDateString() === now.toDateString();
  const format = isToday ? HOUR : time.getFullYear() === now.getFullYear() ? DAY : YEAR;
  return h("time", { datetime: iso, title: time.toString() }, format.format(time));
}

export const count = (number) => COMPACT.format(number);
export const dollars = (usd) => (usd == null ? "unknown" : `$${usd.toFixed(usd && usd < 0.1 ? 4 : 2)}`);
export const seconds = (value) => (value == null ? null : `${value.toFixed(value < 10 ? 1 : 0)} s`);
export const words = (name) => name.replaceAll("_", " ");

export function size(bytes) {
  return bytes < 1e3 ? `${bytes} B` : bytes < 1e6 ? `${Math.round(bytes / 1e3)} kB` : `${(bytes / 1e6).toFixed(1)} MB`;
}
