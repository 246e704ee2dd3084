// The settings page: the configuration, updates, the log and bug reports.

import { get, request, send } from "./api.js";
import { byId, cell, element, show, soft, tag } from "./elements.js";

const POLL_MS = 1500;
const CHECK_DELAY_MS = 800;
const SERIOUS_FIRST = ["fault", "warning", "ok"];
const UNDER_WAY = ["installing", "rebooting", "on_trial"];

/** The file's text as it was last read or written. */
let saved = null;
/** A change has been seen on trial, and its fate is not yet known. */
let isOnTrial = false;
let isUploading = false;
/** The state of the last update, as last heard. */
let updateState = null;
let checkTimer = null;

const say = (id, text) => show(id, text && element("p", "notice", text));

/** Does some work, and says at `id` if that fails. Returns whether it has succeeded. */
async function attempt(id, work) {
  try {
    await work();
    return true;
  } catch (error) {
    say(id, error.message);
    return false;
  }
}

function findingRow({ subject, status, detail, mend }) {
  const first = cell(tag(status, status), `${subject}: ${detail}`);
  return element("div", "finding", first, mend && soft(mend));
}

async function check() {
  const text = byId("text").value;
  const { mistake, machine } = await send("POST", "settings/check", { text });
  if (text !== byId("text").value) return;
  machine.sort((a, b) => SERIOUS_FIRST.indexOf(a.status) - SERIOUS_FIRST.indexOf(b.status));
  const verdict = mistake
    ? element("div", "finding", tag("mistake", "fault"), element("pre", "", mistake))
    : element("div", "finding", tag("ok", "ok"), "The configuration is valid.");
  show("findings", verdict, ...machine.map(findingRow));
}

function checkSoon() {
  show("findings", soft("Checking…"));
  clearTimeout(checkTimer);
  checkTimer = setTimeout(() => attempt("findings", check), CHECK_DELAY_MS);
}

async function load() {
  saved = (await send("GET", "settings")).text;
  byId("text").value = saved;
  byId("editor").hidden = false;
  checkSoon();
}

async function apply() {
  say("outcome", "Applying…");
  saved = (await send("POST", "settings", { text: byId("text").value, replaces: saved })).text;
  isOnTrial = true;
}

/** That this page reaches the box under the new settings shows that they lock nobody out. */
async function followTrial() {
  const wasOnTrial = isOnTrial;
  const { trial_seconds_left: secondsLeft } = await get("status");
  if (secondsLeft !== null) {
    isOnTrial = true;
    try {
      await send("POST", "settings/keep", {});
    } catch (error) {
      return say("outcome", `On trial for ${secondsLeft} s more; ${error.message}.`);
    }
    isOnTrial = false;
    say("outcome", "The change is in force, and saved.");
  } else if (wasOnTrial) {
    const { text } = await send("GET", "settings");
    const undone =
      "The change was not confirmed in time, and has been undone. Your text is still here.";
    say("outcome", text === saved ? "The change is in force, and saved." : undone);
    [saved, isOnTrial] = [text, false];
  }
}

function showUpdate({ version, state, message }) {
  byId("updates").hidden = false;
  byId("install").disabled = UNDER_WAY.includes(state);
  show("version", `The box is running ${version}.`);
  say("progress", message);
  updateState = state;
}

async function upload() {
  say("progress", "Uploading…");
  byId("install").disabled = isUploading = true;
  try {
    showUpdate(await (await request("PUT", "update", byId("bundle").files[0])).json());
  } finally {
    byId("install").disabled = isUploading = false;
  }
}

async function readLog() {
  show("log", (await send("GET", "log")).join("\n"));
  byId("log").scrollTop = byId("log").scrollHeight;
}

async function downloadReport() {
  say("failure", "Gathering the report…");
  const href = URL.createObjectURL(await (await request("GET", "report")).blob());
  Object.assign(element("a", ""), { href, download: "millpond-report.txt" }).click();
  say("failure", "");
}

async function keepPolling() {
  try {
    await followTrial();
    if (!isUploading && UNDER_WAY.includes(updateState)) showUpdate(await send("GET", "update"));
  } catch {
    // The box is restarting or has moved, and the words on the page say to expect that.
    if (isOnTrial)
      say(
        "outcome",
        "The box does not answer here. Unless you open this page at its new address, the change will be undone.",
      );
  }
  setTimeout(keepPolling, POLL_MS);
}

async function start() {
  if (!(await attempt("failure", readLog))) return;
  keepPolling();
  await attempt("outcome", load);
  // Only the disk image has updates.
  await send("GET", "update").then(showUpdate, () => {});
}

byId("text").addEventListener("input", checkSoon);
byId("apply").addEventListener("click", () => attempt("outcome", apply));
byId("revert").addEventListener("click", () => attempt("outcome", load));
byId("reread").addEventListener("click", () => attempt("failure", readLog));
byId("report").addEventListener("click", () => attempt("failure", downloadReport));
byId("upload").addEventListener("submit", (event) => {
  event.preventDefault();
  attempt("progress", upload);
});
start();
