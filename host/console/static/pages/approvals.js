import { get, path, post } from "../api.js";
import { h } from "../dom.js";
import { when } from "../format.js";
import { dialog } from "../forms.js";
import { markdown } from "../markdown.js";
import { badge, button, clipped, empty, page, section, select, table, toast } from "../parts.js";

const MAX_BUTTONS = 4;
const fingerprint = (approvals) => approvals.map((each) => each.id + each.status).join();

function request(approval, refresh) {
  const decide = async (body) => {
    const decided = await post(path`approvals/${approval.id}/decision`, body);
    toast(decided.outcome ?? { denied: "Denied.", applying: "Approved. It is being applied." }[decided.status] ?? "Approved.");
    await refresh();
  };
  const approve = (label, choice, kind) => button(label, () => decide({ decision: "approve", choice: choice() }), kind);
  const reason = { name: "reason", label: "Reason (optional)" };
  const deny = () => dialog("Deny this request?", null, [reason], "Deny", (values) => decide({ decision: "deny", ...values }));
  const { options } = approval;
  const picker = options.length > MAX_BUTTONS && select(options, options[0], { "aria-label": "Choice" });
  const ways =
    picker || !options.length
      ? [picker, approve("Approve", () => (picker ? picker.value : null), "primary")]
      : options.map((each, index) => approve(`Approve: ${each}`, () => each, index ? null : "primary"));
  return h(
    "article.card.stack.approval",
    h("div.heading", h("h2", markdown(approval.title)), h("span.faint.small", "Expires ", when(approval.expires_at))),
    markdown(approval.details),
    h("div.row", approval.status === "pending" ? [ways, button("Deny", deny, "danger")] : badge(approval.status)),
  );
}

export async function approvals({ signal, refresh }) {
  const [open, latest] = await Promise.all([get("approvals"), get("approvals", { all: true, limit: 30 })]);
  const isStale = ({ detail }) => fingerprint(detail) !== fingerprint(open) && !document.querySelector("dialog");
  addEventListener("approvals", (event) => isStale(event) && refresh(), { signal });
  const closed = latest.filter((each) => !open.some(({ id }) => id === each.id));
  closed.sort((one, other) => other.created_at.localeCompare(one.created_at));
  const columns = {
    Request: (each) => markdown(each.title),
    Outcome: (each) => badge(each.status),
    By: (each) => each.decided_by,
    Detail: (each) => clipped(each.reason ?? each.outcome),
    Asked: (each) => when(each.created_at),
  };
  const none = empty("Nothing is waiting", "New senders, new hosts, packages and budget raises appear here, and in your direct chat.");
  return page(
    "Approvals",
    "Nothing here takes effect until you decide.",
    null,
    open.length ? open.map((each) => request(each, refresh)) : h("div.card", none),
    closed.length > 0 && section("Decided", table(closed, columns)),
  );
}
