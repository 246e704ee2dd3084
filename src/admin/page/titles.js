// The status page's list of titles, with its search, its pages and its buttons.

import { get, send } from "./api.js";
import {
  block,
  byId,
  cell,
  clock,
  count,
  dotted,
  element,
  list,
  picture,
  show,
  size,
  soft,
  tag,
  wrapped,
} from "./elements.js";

const PAGE_LENGTH = 25;
const PRELOADS_SHOWN = 5;

let offset = 0;
/** Counts the requests for the list, so that a slow answer cannot replace a later one. */
let requests = 0;

function button(label, action, title) {
  const node = element("button", "", label);
  Object.assign(node.dataset, { action, id: title.id, name: title.name });
  return node;
}

function buttonsFor(title) {
  const isRecording = ["complete", "partial"].includes(title.state);
  const canPreload = title.state === "partial" && title.name.startsWith("rtsp://");
  const pin = title.pinned_seconds === null ? ["Pin", "pin"] : ["Unpin", "unpin"];
  return element(
    "div",
    "buttons",
    canPreload && button("Preload", "preload", title),
    isRecording && button(...pin, title),
    button("Purge", "purge", title),
  );
}

function titleRow(title) {
  const { spans, duration_seconds: duration, pinned_seconds: pinned } = title;
  const start = title.state === "live" && spans.length ? spans[0].from_seconds : 0;
  const length = (duration ?? spans.at(-1)?.to_seconds ?? 0) - start || 1;
  const draw = (span) =>
    block(span.tier, {
      left: (span.from_seconds - start) / length,
      width: (span.to_seconds - span.from_seconds) / length,
    });
  const pin =
    pinned !== null && tag(pinned === duration ? "pinned" : `first ${clock(pinned)} pinned`);
  const watching = title.viewer_count && count(title.viewer_count, "viewer");
  return [
    cell(
      wrapped(title.name),
      soft(pin, dotted(title.state, duration && clock(duration), size(title.bytes), watching)),
    ),
    cell(
      picture(
        "bar",
        `${size(title.ram_bytes)} in RAM, ${size(title.disk_bytes)} on disk`,
        spans.map(draw),
      ),
      buttonsFor(title),
    ),
  ];
}

function preloadRow(preload) {
  const { cached_seconds: cached, wanted_seconds: wanted } = preload;
  const progress = `${clock(cached)}${wanted ? ` of ${clock(wanted)}` : ""}`;
  const cancel =
    preload.state === "running" &&
    button("Cancel", "cancel", { id: preload.id, name: preload.title });
  return [
    cell(wrapped(preload.title), soft(tag(`preload ${preload.state}`), preload.error ?? progress)),
    element("div", "buttons", cancel),
  ];
}

export async function refreshTitles() {
  const request = ++requests;
  const search = byId("search").value.trim();
  // One title more than is shown tells whether there is a next page.
  const query = new URLSearchParams({
    order: byId("order").value,
    search,
    offset,
    limit: PAGE_LENGTH + 1,
  });
  const [titles, preloads] = await Promise.all([get(`titles?${query}`), get("preloads")]);
  if (request !== requests) return;
  if (!titles.length && offset) return turnTo(offset - PAGE_LENGTH);
  const shown = titles.slice(0, PAGE_LENGTH);
  const none = search
    ? "No title has that in its name."
    : "Nothing is cached yet. Play a title through the box, or preload one.";
  list("titles", shown.map(titleRow), 0, none);
  byId("pages").hidden = !offset && titles.length <= PAGE_LENGTH;
  byId("previous").disabled = !offset;
  byId("next").disabled = titles.length <= PAGE_LENGTH;
  show("place", `${offset + 1} to ${offset + shown.length}`);
  const isShown = (preload, index) => preload.state === "running" || index < PRELOADS_SHOWN;
  list(
    "preloads",
    preloads
      .sort((a, b) => b.id - a.id)
      .filter(isShown)
      .map(preloadRow),
    0,
    "",
  );
}

function turnTo(newOffset) {
  offset = Math.max(0, newOffset);
  return refreshTitles();
}

function preload(url, pin) {
  return send("POST", "preloads", { url, pin });
}

const ACTIONS = {
  pin: ({ id }) => send("POST", "pin", { id, pinned: true }),
  unpin: ({ id }) => send("POST", "pin", { id, pinned: false }),
  purge: ({ id, name }) => confirm(`Purge ${name}?`) && send("POST", "purge", { titles: [id] }),
  cancel: ({ id }) => send("DELETE", `preloads/${id}`),
  preload({ name }) {
    if (!name.endsWith("...")) return preload(name, false);
    byId("url").value = name.slice(0, -3);
    byId("url").focus();
    throw new Error(
      "The box does not keep the end of this URL, which may be secret. Complete it below.",
    );
  },
};

/** Does what the operator has asked for, and says so if it fails. */
async function attempt(work) {
  show("refusal");
  try {
    await work();
    await refreshTitles();
  } catch (error) {
    show("refusal", element("p", "notice", error.message));
    byId("refusal").scrollIntoView({ block: "nearest" });
  }
}

byId("library").addEventListener("click", ({ target: { dataset } }) => {
  if (dataset.action) attempt(() => ACTIONS[dataset.action](dataset));
});
byId("preload").addEventListener("submit", (event) => {
  event.preventDefault();
  attempt(async () => {
    await preload(byId("url").value.trim(), byId("pin").checked);
    byId("url").value = "";
  });
});
for (const id of ["search", "order"])
  byId(id).addEventListener("input", () => attempt(() => turnTo(0)));
byId("previous").addEventListener("click", () => attempt(() => turnTo(offset - PAGE_LENGTH)));
byId("next").addEventListener("click", () => attempt(() => turnTo(offset + PAGE_LENGTH)));
