// Talks to the daemon, and asks the operator for the token when that is needed.

import { element, soft } from "./elements.js";

const TIME_LIMIT_MS = 8000;
/** The token is kept for this tab alone, and no browser sends it unasked as it would a cookie. */
const TOKEN = "millpond-token";

/** The dialog that is open, as a promise of its answer. Several requests may be waiting for it. */
let question = null;

export async function get(path) {
  const response = await fetch(`api/${path}`, { signal: AbortSignal.timeout(TIME_LIMIT_MS) });
  if (!response.ok) throw new Error(`status ${response.status}`);
  return response.json();
}

/** Makes a request as the operator. An error has the daemon's words, and its `status`. */
export async function request(method, path, body, headers = {}) {
  for (;;) {
    const token = sessionStorage.getItem(TOKEN);
    const response = await fetch(`api/${path}`, {
      method,
      body,
      headers: token ? { ...headers, Authorization: `Bearer ${token}` } : headers,
    });
    if (response.ok) return response;
    if (response.status !== 401) {
      throw Object.assign(new Error((await response.json()).error), { status: response.status });
    }
    if (sessionStorage.getItem(TOKEN) !== token) continue;
    question ??= askForToken(Boolean(token)).finally(() => {
      question = null;
    });
    await question;
  }
}

export async function send(method, path, value) {
  const headers = { "Content-Type": "application/json" };
  return (await request(method, path, JSON.stringify(value), headers)).json();
}

function askForToken(wasWrong) {
  const input = Object.assign(element("input", ""), {
    id: "token",
    type: "password",
    required: true,
    pattern: "\\s*[!-~]+\\s*",
    ariaLabel: "Token",
  });
  const form = element("form", "controls", input, element("button", "", "Unlock"));
  const dialog = element(
    "dialog",
    "",
    element("h2", "", wasWrong ? "That is not the token" : "This needs the box’s token"),
    soft("It is on the box’s console, or under [admin] in its configuration."),
    form,
  );
  document.body.append(dialog);
  dialog.showModal();
  return new Promise((resolve, reject) => {
    form.addEventListener("submit", (event) => {
      event.preventDefault();
      sessionStorage.setItem(TOKEN, input.value.trim());
      dialog.remove();
      resolve();
    });
    dialog.addEventListener("close", () => {
      dialog.remove();
      reject(new Error("This needs the box’s token."));
    });
  });
}
