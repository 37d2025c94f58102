// Building elements. A string always becomes a text node, and the content security policy forbids any other way.

const ICONS = {
  agents: "M6 8h12a2 2 0 0 1 2 2v7a2 2 0 0 1-2 2H6a2 2 0 0 1-2-2v-7a2 2 0 0 1 2-2zM12 8V4M9 13v1M15 13v1",
  approvals: "M4 13l3-8h10l3 8v6H4zM4 13h5l1 2h4l1-2h5",
  attach: "M12 5v14M5 12h14",
  audit: "M12 3l7 3v6c0 4-3 7-7 9-4-2-7-5-7-9V6zM9 12l2 2 4-4",
  chat: "M4 5h16v11H10l-4 4v-4H4z",
  chats: "M10 4L8 20M16 4l-2 16M5 9h15M4 15h15",
  file: "M7 3h7l4 4v14H7zM14 3v4h4",
  health: "M3 12h4l3-7 4 14 3-7h4",
  leave: "M10 4H5v16h5M10 12h10M16 8l4 4-4 4",
  memory: "M7 4h10v16l-5-4-5 4z",
  menu: "M4 7h16M4 12h16M4 17h16",
  people: "M9 11a3 3 0 1 0 0-6 3 3 0 0 0 0 6zM3 19a6 5 0 0 1 12 0M16 5a3 3 0 0 1 0 6M18 15c2 1 3 2 3 4",
  search: "M11 17a6 6 0 1 0 0-12 6 6 0 0 0 0 12zM16 16l4 4",
  send: "M12 19V5M6 11l6-6 6 6",
  sessions: "M12 4l9 5-9 5-9-5zM3 14l9 5 9-5",
  stop: "M7 7h10v10H7z",
  tasks: "M12 20a8 8 0 1 0 0-16 8 8 0 0 0 0 16zM12 8v4l3 2",
  theme: "M20 14A8 8 0 1 1 10 4a7 7 0 0 0 10 10z",
  tokens: "M8 19a4 4 0 1 0 0-8 4 4 0 0 0 0 8zM11 12l8-8M16 7l3 3",
  usage: "M6 20v-7M12 20V5M18 20V10",
};

/** h("p.faint", {title: "..."}, "text", child). Children may be nested lists; null and false are left out. */
export function h(selector, ...children) {
  const [tag, ...classes] = selector.split(".");
  const element = document.createElement(tag);
  if (classes.length) element.className = classes.join(" ");
  const attributes = children[0]?.constructor === Object ? children.shift() : {};
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) element.addEventListener(name.slice(2), value);
    else if (value != null && value !== false) element.setAttribute(name, value === true ? "" : value);
  }
  return fill(element, children);
}

export function fill(element, ...children) {
  element.replaceChildren(...children.flat(Infinity).filter((child) => child != null && child !== false));
  return element;
}

export function icon(name) {
  const [svg, line] = ["svg", "path"].map((tag) => document.createElementNS("http://www.w3.org/2000/svg", tag));
  svg.classList.add("icon");
  svg.setAttribute("viewBox", "0 0 24 24");
  svg.setAttribute("aria-hidden", "true");
  line.setAttribute("d", ICONS[name]);
  return fill(svg, line);
}

export function pause(seconds, signal) {
  return new Promise((resolve) => {
    const end = () => {
      signal?.removeEventListener("abort", end);
      resolve();
    };
    setTimeout(end, seconds * 1000);
    signal?.addEventListener("abort", end);
  });
}
