import { call, get, path, post } from "../api.js";
import { h } from "../dom.js";
import { when } from "../format.js";
import { actions, badge, button, clipped, empty, figures, page, pagedTable, section, table, toast } from "../parts.js";

export async function health({ refresh }) {
  const act = async (method, route, done) => {
    await call(method, route);
    toast(done);
    await refresh();
  };
  const failures = {
    Message: (each) => clipped(each.text || "(a file)"),
    Chat: (each) => each.chat,
    Why: (each) => clipped(each.error),
    Written: (each) => when(each.created_at),
    "": (each) =>
      actions(
        button("Retry", () => act("POST", path`failed-deliveries/${each.id}/retry`, "It is queued again.")),
        button("Discard", () => act("DELETE", path`failed-deliveries/${each.id}`, "Discarded."), "quiet.danger"),
      ),
  };
  const none = empty("No delivery has failed", "A message that a platform refuses waits here, for you to retry.");
  const [status, failed] = await Promise.all([get("status"), pagedTable((limit) => get("failed-deliveries", { limit }), failures, none)]);
  const test = async (id) => toast(`${id} answers as ${(await post(path`channels/${id}/test`)).account}.`);
  const channels = {
    Channel: (each) => each.id,
    Health: (each) => badge(each.health),
    Account: (each) => each.account,
    Detail: (each) => each.detail,
    "": (each) => each.id !== "local" && actions(button("Test", () => test(each.id), "quiet")),
  };
  const { queues } = status;
  const advice = [
    ...status.problems.map((each) => each.text),
    status.model === "offline" && ["The model is a rule-based stand-in. ", h("code", "berth setup"), " connects a real one."],
    !status.isolated && "The sandbox has no isolation, so shell and file tools are off. Install Docker or bubblewrap.",
  ];
  return page(
    "Health",
    `Berth ${status.version}, with ${status.model}, in the ${status.sandbox} sandbox.`,
    button("Refresh", refresh),
    advice.filter(Boolean).map((each) => h("p.card.warn", each)),
    figures({
      "Sandboxes running": queues.sandboxes_running,
      "Sessions waiting": queues.sessions_waiting,
      Unanswered: queues.unanswered,
      "To deliver": queues.undelivered,
    }),
    section("Channels", table(status.channels, channels), h("p.faint.small", "Connect another with ", h("code", "berth channel add"), ".")),
    section("Failed deliveries", failed),
  );
}
