// A session, live: its timeline, its plan, who holds the input lock, and the composer.

import { Composer } from "./composer.js";
import { fill, h } from "./dom.js";
import { button, empty, link } from "./parts.js";
import { Seat } from "./seat.js";
import { Draft, Timeline } from "./timeline.js";

const NEAR_END_PIXELS = 80;

function planOf(entries) {
  const done = entries.filter((each) => each.status === "completed").length;
  const steps = entries.map((each) => h("li", { class: each.status }, each.content));
  const summary = h("summary", `Plan: ${done} of ${entries.length} done`);
  return entries.length ? h("details.card.plan", { open: done < entries.length }, summary, h("ul", steps)) : null;
}

/** Stay at the end as the content grows, unless the reader has scrolled up. */
function scrollerOf(content, signal) {
  let [isAtEnd, top] = [true, 0];
  const scroller = h("div.scroller", { tabindex: 0, "aria-label": "Conversation" }, content);
  scroller.addEventListener("scroll", () => {
    const isNear = scroller.scrollHeight - scroller.scrollTop - scroller.clientHeight < NEAR_END_PIXELS;
    isAtEnd = isNear || (isAtEnd && scroller.scrollTop >= top);
    top = scroller.scrollTop;
  });
  const observer = new ResizeObserver(() => isAtEnd && scroller.scrollTo(0, scroller.scrollHeight));
  [content, scroller].forEach((each) => observer.observe(each));
  signal.addEventListener("abort", () => observer.disconnect());
  return scroller;
}

export function conversation(session, { title, controls, wantsLock, last, earlier, signal }) {
  const chat = session.chat?.startsWith("local:") ? session.chat.slice("local:".length) : null;
  const seat = new Seat({ session: session.id, chat, thread: session.thread, wantsLock }, signal);
  const press = chat && ((reply) => seat.send(reply, { needsLock: false }));
  const timeline = new Timeline({ agent: session.agent, hasChat: session.chat !== null, press });
  const [draft, composer] = [new Draft(), new Composer(seat, session.agent)];
  const [activity, plan, presence] = [h("p.activity"), h("div", planOf(session.todos)), h("span.faint.small", { role: "status" })];
  const [banner, more] = [h("div.banner", { hidden: true }), h("p.small", { hidden: true }, link(earlier, "Show earlier"))];
  const blank = empty("Nothing here yet", chat ? `Say hello to ${session.agent}, or send /help for the commands.` : null);
  blank.hidden = true;
  let [clients, heard] = [[], { message: 0, update: 0 }];

  function showLock() {
    const holder = clients.find((each) => each.has_input_lock);
    const isOurs = holder ? holder.id === seat.id : seat.wantsLock;
    const take = async () => {
      on.clients(await seat.take());
      composer.input.focus();
    };
    const why = holder ? `${holder.user} is writing here, from another ${holder.kind}.` : "You are watching.";
    fill(banner, chat ? [why, button(holder ? "Take over" : "Join in", take)] : "This session can only be watched from here.");
    [banner.hidden, composer.element.hidden] = [isOurs, !isOurs];
    presence.textContent = clients.length > 1 ? `${clients.length} watching` : "";
  }

  const on = {
    message(message) {
      if (message.direction === "out" && message.sender !== "berth") draft.clear();
      timeline.addMessage(message);
    },
    update(event) {
      if (event.update.sessionUpdate === "plan") fill(plan, planOf(event.update.entries));
      else timeline.addUpdate(event);
    },
    live({ event, text }) {
      if (event === "text") draft.add(text);
      else if (event !== "progress") draft.clear();
      activity.textContent = { text: "", tool: `Running ${text}`, progress: text }[event] ?? "Thinking";
    },
    state({ busy }) {
      composer.stop.hidden = !busy;
      activity.textContent = busy ? activity.textContent || "Working" : "";
      if (!busy) draft.clear();
      blank.hidden = false;
      more.hidden = Math.max(heard.message, heard.update) < last;
      showLock();
    },
    clients(attached) {
      clients = attached;
      showLock();
    },
    offline() {
      draft.clear();
      presence.textContent = "Reconnecting…";
    },
    ended(reason) {
      fill(banner, reason).hidden = false;
      composer.element.hidden = true;
    },
  };
  seat.follow(last, (name, data) => {
    if (name in heard) heard[name] += 1;
    on[name]?.(data);
  });
  showLock();

  const drop = (event) => {
    event.preventDefault();
    composer.add(event.dataTransfer.files);
  };
  composer.input.toggleAttribute("data-first", matchMedia("(hover: hover)").matches);
  return h(
    "div.conversation",
    { ondragover: (event) => event.preventDefault(), ondrop: drop },
    h("header.heading", h("div", h("h1", title), h("p.faint.small", session.model)), h("div.row", presence, controls)),
    scrollerOf(h("div.timeline", more, timeline.entries, blank, draft.element, activity), signal),
    h("div.desk", plan, banner, composer.element),
  );
}
