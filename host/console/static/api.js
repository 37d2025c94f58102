// Calls to the API. Every URL is relative, so the console also works below a path.

const PROOF = `berth-proof:${location.pathname}`;

export class Refusal extends Error {
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

/** A tag for paths, as in path`agents/${name}`, so that a name can never become a route. */
export function path(literals, ...names) {
  return literals.reduce((done, literal, index) => done + encodeURIComponent(names[index - 1]) + literal);
}

export function query(fields) {
  const given = Object.entries(fields).filter(([, value]) => value != null && value !== "");
  return `?${new URLSearchParams(given)}`;
}

async function request(method, url, body, options) {
  const headers = { "Berth-Proof": localStorage.getItem(PROOF) ?? "" };
  const data = body === undefined || body instanceof Blob ? body : JSON.stringify(body);
  const response = await fetch(url, { method, headers, body: data, ...options }).catch(() => {
    throw new Refusal(0, "The host cannot be reached.");
  });
  if (response.ok) return response;
  if (response.status === 401 && url !== "login") dispatchEvent(new Event("loggedout"));
  const answer = await response.json().catch(() => ({}));
  throw new Refusal(response.status, answer.error ?? `The host answered ${response.status}.`);
}

export async function call(method, route, body, options) {
  const response = await request(method, `v1/${route}`, body, options);
  return response.status === 204 ? null : response.json();
}

export const get = (route, fields) => call("GET", route + (fields ? query(fields) : ""));
export const post = (route, body) => call("POST", route, body);

export async function bytesOf(file) {
  return (await request("GET", path`v1/files/${file.id}`)).arrayBuffer();
}

/** Yield each server-sent event as [name, data]. EventSource cannot send a header. */
export async function* events(route, signal) {
  const response = await request("GET", `v1/${route}`, undefined, { signal });
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  let rest = "";
  let name = "";
  for (let part = await reader.read(); !part.done; part = await reader.read()) {
    const lines = (rest + part.value).split("\n");
    rest = lines.pop();
    for (const line of lines) {
      if (line.startsWith("event: ")) name = line.slice(7);
      if (line.startsWith("data: ")) yield [name, JSON.parse(line.slice(6))];
    }
  }
}

export const hasLoggedIn = () => localStorage.getItem(PROOF) !== null;

export async function logIn(code) {
  const answer = await (await request("POST", "login", { code })).json();
  localStorage.setItem(PROOF, answer.proof);
}

export async function logOut() {
  await request("POST", "logout");
  localStorage.removeItem(PROOF);
  dispatchEvent(new Event("loggedout"));
}

export function newId() {
  return Array.from(crypto.getRandomValues(new Uint32Array(4)), (part) => part.toString(36)).join("");
}
