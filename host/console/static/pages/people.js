import { call, get, post, query } from "../api.js";
import { h } from "../dom.js";
import { when } from "../format.js";
import { dialog, reveal } from "../forms.js";
import { actions, button, clipped, empty, page, pagedTable, section } from "../parts.js";

const ROLES = {
  member: "Member of an agent",
  "agent-admin": "Admin of an agent",
  admin: "Admin of everything",
  owner: "Owner",
  blocked: "Blocked from an agent",
};

function grantOf({ role, agent }) {
  return { role: role.replace("agent-", ""), agent: ["admin", "owner"].includes(role) ? null : agent };
}

/** An admin of some agents sees only their members. */
async function load(me) {
  if (me.is("admin")) return Promise.all([get("users"), get("members")]);
  const grants = (await Promise.all(me.manages.map((agent) => get("members", { agent })))).flat().filter((each) => each.agent);
  return [[...new Set(grants.map((each) => each.user))].map((id) => ({ id })), grants];
}

export async function people({ me, refresh }) {
  const [[users, grants], { manages }] = await Promise.all([load(me), get("me")]);
  const agent = { name: "agent", label: "Agent", options: manages, value: "main", hint: "For a role with one agent." };
  const grant = (id) => {
    const user = { name: "user", label: "User", required: true, value: id, hint: "Such as telegram:12345, or a plain name for a local user." };
    dialog("Give a role", null, [user, { name: "role", label: "Role", options: ROLES }, agent], "Give", async (values) => {
      await post("roles", { user: values.user, ...grantOf(values) });
      await refresh();
    });
  };
  const { blocked, ...invited } = ROLES;
  const invite = () =>
    dialog("Invite somebody", "You get a code for them to send to the bot.", [{ name: "role", label: "Role", options: invited }, agent], "Make a code", async (values) => {
      reveal("Their code", "It works once, and not for long.", `/pair ${(await post("pairing-codes", grantOf(values))).code}`);
    });
  const role = (each) => {
    const name = each.agent ? `${each.role} of ${each.agent}` : each.role;
    const revoke = async () => {
      await call("DELETE", `roles${query({ user: each.user, role: each.role, agent: each.agent })}`);
      await refresh();
    };
    const ask = () => dialog(`Take “${name}” from ${each.user}?`, null, [], "Take it", revoke);
    return button(`${name} ×`, ask, null, { "aria-label": `Take ${name} from ${each.user}` });
  };
  const loginLink = async (user) => reveal(`A login link for ${user}`, "It works once, for 10 minutes.", (await post("login-links", { user })).url);
  const byUser = Map.groupBy(grants, (each) => each.user);
  const columns = {
    Person: (each) => [each.name && h("div", each.name), h(each.name ? "div.faint.small" : "div", each.id)],
    Roles: (each) => h("div.row", byUser.get(each.id)?.map(role) ?? h("span.faint", "none")),
    "": (each) =>
      actions(
        button("Give a role", () => grant(each.id), "quiet"),
        me.is("owner") && byUser.has(each.id) && button("Login link", () => loginLink(each.id), "quiet"),
      ),
  };
  const strangers = {
    Sender: (each) => [h("div", each.name), h("div.faint.small", each.id)],
    Chat: (each) => each.chat,
    Why: (each) => clipped(each.reason),
    Messages: (each) => each.messages,
    Last: (each) => when(each.last_seen),
    "": (each) => actions(button("Give a role", () => grant(each.id), "quiet")),
  };
  const none = empty("Nobody was turned away", "Senders without a role appear here, and you can let them in.");
  return page(
    "People",
    "Who may talk to which agent, and who decides.",
    [button("Give a role", () => grant()), button("Invite", invite, "primary")],
    await pagedTable(async (limit) => users.slice(0, limit), columns, empty("Nobody yet", "Invite somebody.")),
    me.is("admin") && section("Turned away", await pagedTable((limit) => get("strangers", { limit }), strangers, none)),
  );
}
