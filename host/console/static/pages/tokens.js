import { call, get, path, post } from "../api.js";
import { when } from "../format.js";
import { dialog, reveal } from "../forms.js";
import { actions, button, page, table } from "../parts.js";

const KINDS = { api: "Token", browser: "Browser", login: "Unused link" };

export async function tokens({ refresh }) {
  const fields = [
    { name: "name", label: "What is it for?", required: true, maxlength: 100 },
    { name: "days", label: "Lasts", options: { 30: "30 days", 365: "A year", "": "Until it is revoked" } },
  ];
  const create = () =>
    dialog("New token", "A program that has it can do all that you can.", fields, "Create", async ({ name, days }) => {
      const made = await post("tokens", { name, days: days && Number(days) });
      await refresh();
      reveal("Your token", "Send it as “Authorization: Bearer”. It cannot be shown again.", made.token);
    });
  const revoke = (each) =>
    dialog(`Revoke “${each.name}”?`, "Whatever uses it is cut off at once.", [], "Revoke", async () => {
      await call("DELETE", path`tokens/${each.id}`);
      await refresh();
    });
  const columns = {
    Name: (each) => each.name,
    Kind: (each) => KINDS[each.kind],
    User: (each) => each.user,
    "Last used": (each) => when(each.last_used) ?? "Never",
    Expires: (each) => when(each.expires_at) ?? "Never",
    "": (each) => actions(button("Revoke", () => revoke(each), "quiet.danger")),
  };
  const about = "Browsers that are logged in, and programs that may call the API.";
  return page("Tokens", about, button("New token", create, "primary"), table(await get("tokens"), columns));
}
