// Markdown. The host parses it, and this builds only the elements named here.

import { post } from "./api.js";
import { fill, h } from "./dom.js";

const TAGS = new Set("a blockquote br code em h1 h2 h3 h4 h5 h6 hr li ol p pre s strong table tbody td th thead tr ul".split(" "));
const MAX_CHARACTERS = 200_000; // of one call
const MAX_TEXTS = 200;

const waiting = new Map(); // the latest text of each element
let isParsing = false;

function build(node) {
  if (typeof node === "string") return node;
  const isLink = /^(https?:\/\/|mailto:)/i.test(node.href ?? "");
  const attributes = isLink ? { href: node.href, title: node.href, target: "_blank", rel: "noopener noreferrer" } : {};
  return h(TAGS.has(node.tag) ? node.tag : "span", { ...attributes, value: node.value }, node.children.map(build));
}

function showPlain(element, text) {
  element.classList.add("raw");
  element.textContent = text;
}

function nextBatch() {
  const batch = [];
  let size = 0;
  for (const [element, text] of waiting) {
    if (batch.length && ((size += text.length) > MAX_CHARACTERS / 2 || batch.length === MAX_TEXTS)) break;
    size ||= text.length;
    batch.push([element, text]);
    waiting.delete(element);
  }
  return batch;
}

async function parseWaiting() {
  while (waiting.size) {
    const batch = nextBatch();
    const trees = await post("markdown", { texts: batch.map(([, text]) => text) }).catch(() => null);
    batch.forEach(([element, text], index) => {
      if (trees) fill(element, trees[index].map(build)).classList.remove("raw");
      else showPlain(element, text);
    });
  }
  isParsing = false;
}

/** Show `text` in `element`: as it is until it has been parsed, or if that fails. */
export function setMarkdown(element, text) {
  if (!element.hasChildNodes() || text.length > MAX_CHARACTERS) showPlain(element, text);
  if (text.length <= MAX_CHARACTERS) waiting.set(element, text);
  if (!isParsing) {
    isParsing = true;
    setTimeout(parseWaiting, 30);
  }
  return element;
}

export const markdown = (text) => setMarkdown(h("div.markdown"), text);
