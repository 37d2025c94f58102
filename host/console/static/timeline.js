// What was said and done in a session, in order of time.

import { bytesOf } from "./api.js";
import { fill, h, icon } from "./dom.js";
import { size, when } from "./format.js";
import { markdown, setMarkdown } from "./markdown.js";
import { badge, button } from "./parts.js";

const PICTURES = { png: "image/png", jpg: "image/jpeg", jpeg: "image/jpeg", gif: "image/gif", webp: "image/webp" };
const PREVIEW_BYTES = 10e6;
const SHOWN_CHARACTERS = 30_000; // of a tool's input or output

/** A blob has this page's origin, so it never gets a type that a browser would run. */
async function blobUrl(file, type) {
  return URL.createObjectURL(new Blob([await bytesOf(file)], { type }));
}

function attachment(file) {
  const save = async () => {
    const href = await blobUrl(file, "application/octet-stream");
    h("a", { href, download: file.name }).click();
    setTimeout(() => URL.revokeObjectURL(href), 60_000);
  };
  const element = h("div.stack", h("div", button([icon("file"), h("span.clipped", file.name), h("span.faint", size(file.size))], save)));
  const extension = file.name.split(".").at(-1).toLowerCase();
  if (Object.hasOwn(PICTURES, extension) && file.size <= PREVIEW_BYTES) {
    const show = (src) => element.prepend(h("img", { src, alt: file.name, onerror: (event) => event.target.remove() }));
    blobUrl(file, PICTURES[extension]).then(show, () => {});
  }
  return element;
}

export class Timeline {
  entries = h("div.entries", { role: "log" });
  #messages = new Map();
  #calls = new Map();
  #labels = new Map(); // of buttons, by the reply that each sends

  /** Without a chat of its own, a session's messages come from its events. `press` sends a button's reply. */
  constructor({ agent, hasChat, press }) {
    Object.assign(this, { agent, hasChat, press });
  }

  addMessage(message) {
    const target = this.#messages.get(message.refers_to);
    if (message.kind === "reaction") return target?.querySelector("header").append(` ${message.text}`);
    if (message.kind === "deletion") return target && fill(target.querySelector(".words"), h("em.faint", "Deleted"));
    if (message.kind === "edit" && target) {
      fill(target.querySelector(".choices"));
      return fill(target.querySelector(".words"), target.matches(".in") ? message.text : markdown(message.text));
    }
    for (const each of message.buttons) this.#labels.set(each.reply, each.label);
    const text = message.direction === "in" ? (this.#labels.get(message.text) ?? message.text) : markdown(message.text);
    const element = h(
      `article.message.${message.direction}.${message.kind}`,
      h("header", h("strong", message.sender_name), when(message.timestamp)),
      h("div.words", message.text ? text : null),
      h("div.row.files", message.attachments.map(attachment)),
      h("div.row.choices", message.buttons.map((each) => this.#choice(each))),
    );
    if (this.#labels.has(message.text)) this.#settle(message.text);
    this.#messages.set(message.n, element);
    this.#insert(element, message.timestamp);
  }

  addUpdate({ update, timestamp }) {
    const meta = update._meta?.berth ?? {};
    const text = update.content?.text;
    const said = (direction, sender_name) =>
      this.addMessage({ direction, sender_name, text, timestamp, kind: "message", attachments: [], buttons: [] });
    switch (update.sessionUpdate) {
      case "user_message_chunk":
        if (meta.kind === "task") this.#insert(h("p.aside.small", `Task: ${text}`), timestamp);
        else if (!this.hasChat) said("in", meta.sender ?? "Berth");
        break;
      case "agent_message_chunk":
        if (!this.hasChat) said("out", this.agent);
        break;
      case "agent_thought_chunk":
        this.#insert(h("p.aside", text), timestamp);
        break;
      case "tool_call":
        this.#insert(this.#call(update), timestamp);
        break;
      case "tool_call_update":
        this.#result(update);
    }
  }

  #choice({ label, reply, url }) {
    if (/^https?:\/\//i.test(url ?? "")) {
      return h("a.button", { href: url, title: url, target: "_blank", rel: "noopener noreferrer" }, label);
    }
    return button(label, () => this.press(reply), null, { "data-reply": reply, disabled: !this.press });
  }

  /** The question whose button sends `reply` has its answer. */
  #settle(reply) {
    const pressed = [...this.entries.querySelectorAll("[data-reply]")].find((each) => each.dataset.reply === reply);
    for (const each of pressed?.parentElement.children ?? []) each.disabled = true;
  }

  #call({ toolCallId, title, rawInput, status }) {
    const subject = Object.values(rawInput instanceof Object ? rawInput : {}).find((value) => typeof value === "string");
    const element = h(
      "details.call",
      h("summary", h("strong", title), h("span.subject", subject?.slice(0, 300)), badge(status)),
      h("pre", JSON.stringify(rawInput, null, 2).slice(0, SHOWN_CHARACTERS)),
      h("pre.output"),
    );
    this.#calls.set(toolCallId, element);
    return element;
  }

  #result({ toolCallId, status, content }) {
    const element = this.#calls.get(toolCallId);
    if (!element) return;
    element.querySelector(".badge").replaceWith(badge(status));
    element.querySelector(".output").textContent = content[0].content.text.slice(0, SHOWN_CHARACTERS);
  }

  #insert(element, timestamp) {
    element.dataset.time = timestamp;
    let before = this.entries.lastElementChild;
    while (before && before.dataset.time > timestamp) before = before.previousElementSibling;
    if (before) before.after(element);
    else this.entries.prepend(element);
  }
}

/** The answer as it is being written. */
export class Draft {
  element = h("div.draft", { hidden: true });
  #text = "";

  add(text) {
    if (!this.#text) fill(this.element, h("div.markdown"));
    this.#text += text;
    this.element.hidden = false;
    setMarkdown(this.element.firstChild, this.#text);
  }

  clear() {
    this.#text = "";
    fill(this.element).hidden = true;
  }
}
