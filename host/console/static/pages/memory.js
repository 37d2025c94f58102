// A memory space: its records, what waits for review, and its history.

import { call, get, path, post, query } from "../api.js";
import { h } from "../dom.js";
import { when } from "../format.js";
import { dialog } from "../forms.js";
import { actions, badge, button, clipped, empty, link, page, pagedTable, section, select, table, toast } from "../parts.js";

const keyName = (key) => key.replace(/^field:/, "");
const recordLink = (space, id, label = id) => (id.startsWith("r-") ? link(path`memory/${space}` + query({ record: id }), label) : id);
const moment = (local) => local && new Date(local).toISOString();

function author({ by, user, chat, message, session, approved_by }) {
  const facts = [user && `for ${user}`, message && `answering ${message}`, chat && `in ${chat}`, approved_by && `approved by ${approved_by}`];
  const name = session?.startsWith("s-") && !by.includes(" via ") ? link(path`sessions/${session}`, by) : by;
  return h("div", name, h("div.faint.small", facts.filter(Boolean).join(", ")));
}

function diff(space, changes, count = changes.length) {
  const lines = changes.map((each, index) => [
    each.record !== changes[index - 1]?.record && h("div.small", recordLink(space, each.record)),
    h(
      "div",
      h("span.faint", keyName(each.key), " "),
      each.before.map((value) => [h("del", String(value)), " "]),
      each.after === null ? h("em.faint", each.erased ? "erased" : "removed") : h("ins", String(each.after)),
    ),
    each.drift?.map((now) => h("div.small", badge("drift"), ` ${now.source.by} has since written: ${now.value ?? "nothing"}`)),
  ]);
  return h("div.diff", lines, count > changes.length && h("div.faint", `and ${count - changes.length} more`));
}

function history(space, record, refresh) {
  const undo = (what, body) =>
    dialog(`Undo ${what}?`, "The earlier values come back. What was written over it since stays.", [], "Undo", async () => {
      const done = await post(path`memory/${space}/undo`, body);
      toast(`Restored ${done.restored} values.${done.kept.length ? ` Kept ${done.kept.length} that were changed since.` : ""}`);
      await refresh();
    });
  const ways = ({ id, source: { session } }) =>
    actions(
      button("Undo", () => undo("this change", { bundle: id }), "quiet"),
      session && button("Undo session", () => undo(`all that ${session} wrote`, { session }), "quiet"),
    );
  const columns = {
    Change: (each) => diff(space, each.changes, each.count),
    Kind: (each) => actions(badge(each.kind), each.late && badge("late"), each.void && badge("void")),
    By: (each) => author(each.source),
    When: (each) => when(each.at),
    "": (each) => (["erase", "revoke"].includes(each.kind) ? null : ways(each)),
  };
  return pagedTable((limit) => get(path`memory/${space}/history`, { record, limit }), columns, empty("Nothing was written yet"));
}

function overlays(space, proposals, refresh) {
  return [...Map.groupBy(proposals, (each) => each.source.by)].map(([by, waiting]) => {
    const decide = (decision) => async () => {
      await post(path`memory/${space}/proposals/decision`, { decision, agent: by.replace("agent:", ""), upto: waiting.at(-1).n });
      await refresh();
    };
    return h(
      "article.card.warn.stack",
      h("h2", `Waiting for review: ${by}`),
      waiting.map((each) => h("div", author(each.source), diff(space, each.changes))),
      actions(button("Approve", decide("approve"), "primary"), button("Deny", decide("deny"), "danger")),
    );
  });
}

async function oneRecord(space, { record: id, as_of }, refresh) {
  const route = path`memory/${space}/records/${id}`;
  const [record, changes] = await Promise.all([
    get(route, { as_of: moment(as_of) }).catch((error) => (error.status === 404 ? null : Promise.reject(error))),
    history(space, id, refresh),
  ]);
  const back = link(path`memory/${space}`, `All of ${space}`);
  if (!record) return page(id, back, null, h("div.card", empty("There is no such record", "It may have been forgotten.")), section("History", changes));
  const change = async (body) => {
    await call("PATCH", route, { seen: record.version, ...body });
    await refresh();
  };
  const edit = (name, value) => {
    const fields = [
      { name: "name", label: "Field", value: name, required: true, readonly: name != null },
      { name: "value", label: "Value", value, rows: 4, hint: "An empty value removes the field." },
    ];
    dialog("Set a field", null, fields, "Save", (given) => change({ fields: { [given.name]: given.value } }));
  };
  const forget = () => dialog("Forget this record?", "It stays in the history.", [], "Forget", () => call("DELETE", route).then(refresh));
  const versions = (rows, action) =>
    table(rows, {
      Field: ([name]) => keyName(name),
      Value: ([, each]) => h("span.diff", String(each.value ?? "(removed)")),
      By: ([, each]) => author(each.source),
      When: ([, each]) => when(each.at),
      "": ([name, each]) => (as_of ? null : actions(action(name, each))),
    });
  const conflicts = Object.entries(record.conflicts).flatMap(([key, all]) => all.map((each) => [key, each]));
  const related = [
    ...record.links.map((each) => [`${each.type} →`, recordLink(space, each.record)]),
    ...record.backlinks.map((each) => [`${each.type} ←`, recordLink(space, each.record)]),
    ...record.merged.map((each) => ["merged with", each]),
    ...Object.values(record.files).map((name) => ["file", name]),
  ];
  const controls = [
    button("Add a field", () => edit()),
    button(record.pinned ? "Unpin" : "Pin", () => change({ pinned: !record.pinned })),
    button("Forget", forget, "danger"),
  ];
  return page(
    record.id,
    [[record.table ?? "forgotten", ...record.facets].join(" · "), as_of && [" · as of ", when(moment(as_of))], " · ", back],
    as_of ? null : controls,
    conflicts.length > 0 && section("Conflicts", versions(conflicts, (key, each) => button("Keep this", () => change({ resolve: { [key]: each.bundle } }), "quiet"))),
    section("Fields", versions(Object.entries(record.provenance), (name, each) => button("Edit", () => edit(name, String(each.value)), "quiet"))),
    related.length > 0 && section("Links and files", table(related, { Kind: ([kind]) => kind, What: ([, what]) => what })),
    section("History", changes),
  );
}

export async function memory({ id: space = "main", options, refresh }) {
  if (options.record) return oneRecord(space, options, refresh);
  const { q, as_of, only } = options;
  const columns = {
    Record: (each) => link(path`memory/${space}` + query({ record: each.id, as_of }), each.id),
    Fields: (each) => clipped(Object.entries(each.fields).map(([name, value]) => `${name}: ${value}`).join(" · ")),
    Table: (each) => each.table,
    State: (each) => actions(each.pinned && badge("pinned"), Object.keys(each.conflicts).length > 0 && badge("conflict")),
  };
  const wanted = { q, as_of: moment(as_of), pinned: only === "pinned", conflicts: only === "conflicts" };
  const none = empty("No records", q || only || as_of ? "None fits this search." : "Tell the agent to remember something.");
  const [spaces, proposals, records, changes] = await Promise.all([
    get("memory"),
    get(path`memory/${space}/proposals`),
    pagedTable((limit) => get(path`memory/${space}/records`, { ...wanted, limit }), columns, none),
    history(space, null, refresh),
  ]);
  const onsubmit = (event) => {
    event.preventDefault();
    location.hash = path`#/memory/${space}` + query(Object.fromEntries(new FormData(event.target)));
  };
  const search = h(
    "form.row",
    { onsubmit, role: "search" },
    h("input.grow", { name: "q", value: q, type: "search", placeholder: "Words", "aria-label": "Words" }),
    select({ "": "All records", pinned: "Pinned", conflicts: "In conflict" }, only ?? "", { name: "only", "aria-label": "Which records" }),
    h("label.row.faint", "As of", h("input", { name: "as_of", value: as_of, type: "datetime-local" })),
    h("button.primary", "Search"),
  );
  const onchange = (event) => (location.hash = path`#/memory/${event.target.value}`);
  const picker = select(spaces.map((each) => each.id), space, { "aria-label": "Space", onchange });
  return page("Memory", "What agents remember, and who told them.", picker, overlays(space, proposals, refresh), search, records, section("History", changes));
}
