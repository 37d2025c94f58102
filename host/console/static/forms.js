// Forms, on a page or in a dialog. A refusal is shown in the form, which keeps what was typed.

import { newId } from "./api.js";
import { h } from "./dom.js";
import { button, select } from "./parts.js";

function field({ label, hint, options, rows, value, ...attributes }) {
  const id = newId();
  const shared = { id, "aria-describedby": hint && `${id}-hint`, ...attributes };
  const control = options
    ? select(options, value, shared)
    : rows
      ? h("textarea", { rows, ...shared }, value)
      : h("input", { value, autocomplete: "off", autocapitalize: "none", ...shared });
  return h("div.field", h("label", { for: id }, label), control, hint && h("span.faint.small", { id: `${id}-hint` }, hint));
}

/** `submit` gets the values by name, with null for an empty one. */
export function form(fields, verb, submit, ...otherButtons) {
  const fault = h("p.fault", { role: "alert" });
  const onsubmit = async (event) => {
    event.preventDefault();
    if (element.ariaBusy) return;
    element.ariaBusy = "true";
    fault.textContent = "";
    try {
      await submit(Object.fromEntries([...new FormData(element)].map(([name, value]) => [name, value.trim() ? value : null])));
    } catch (error) {
      fault.textContent = error.message;
    } finally {
      element.ariaBusy = null;
    }
  };
  const element = h("form.stack", { onsubmit }, fields.map(field), fault, h("div.row", otherButtons, h("button.primary", verb)));
  return element;
}

function open(title, ...content) {
  const element = h("dialog", { "aria-label": title, onclose: () => element.remove() }, h("div.stack", h("h2", title), content));
  document.body.append(element);
  element.showModal();
  return element;
}

export function dialog(title, about, fields, verb, submit) {
  const submitAndClose = async (values) => {
    await submit(values);
    element.close();
  };
  const cancel = button("Cancel", () => element.close());
  const element = open(title, about && h("p.faint", about), form(fields, verb, submitAndClose, cancel));
}

export function reveal(title, about, secret) {
  const element = open(title, h("p.faint", about), h("pre", secret), h("div.row", button("Done", () => element.close(), "primary")));
}
