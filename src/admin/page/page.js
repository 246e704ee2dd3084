// The status page.

import { get } from "./api.js";
import {
  age,
  block,
  cell,
  clock,
  count,
  dotted,
  element,
  list,
  percent,
  picture,
  rate,
  show,
  showNotices,
  size,
  soft,
  tag,
  wrapped,
} from "./elements.js";
import { refreshTitles } from "./titles.js";

const REFRESH_MS = 2000;
const COLUMNS = 60;

/** There is one notice for each kind of fault, which names the latest path that has it. */
function faultNotices(faults) {
  return [...new Set(faults.map((fault) => fault.reason))].map((reason) => {
    const [{ viewer, origin, meaning, setting }, ...others] = faults.filter(
      (fault) => fault.reason === reason,
    );
    const more = others.length ? ` and ${count(others.length, "other")}` : "";
    return `Keeping out of the path from ${origin} to ${viewer}${more} (${reason}). ${meaning} ${setting}`;
  });
}

/** One notice stands for all origins, and has the lines for the latest. */
function digestNotice([latest, ...others]) {
  if (!latest) return null;
  const more = others.length ? ` and ${count(others.length, "other origin")}` : "";
  const text = `With its Digest password, viewers of ${latest.origin}${more} could share one stream.`;
  return [`${text} ${latest.setting}`, ...latest.lines].join("\n");
}

function showFigures(status) {
  const figure = (name, value, note) =>
    element(
      "div",
      "figure",
      element("dt", "", name),
      element("dd", "value", value),
      element("dd", "soft", note),
    );
  const tier = (name, { bytes, limit_bytes }) =>
    limit_bytes
      ? figure(name, size(bytes), `of ${size(limit_bytes)}`)
      : figure(name, "None", "RAM only");
  const { hit, partial, miss } = status.plays;
  const cached = status.viewers.filter((viewer) => viewer.source === "cache").length;
  const estimate = ({ savable_bytes: savable, viewer_bytes: seen }) =>
    figure(
      "Would save",
      size(savable),
      `about ${percent(savable / (seen || 1))} of ${size(seen)} seen`,
    );
  show(
    "figures",
    status.observation
      ? estimate(status.observation)
      : figure(
          "Traffic saved",
          size(status.saved_bytes),
          `${percent(status.byte_hit_ratio)} of ${size(status.viewer_bytes)} sent`,
        ),
    figure(
      "Hits",
      percent(status.hit_ratio),
      `${hit}\u00a0hit, ${partial}\u00a0partial, ${miss}\u00a0miss`,
    ),
    figure(
      "Viewers",
      String(status.viewer_count),
      status.viewers.length === status.viewer_count && `${cached} from the cache`,
    ),
    tier("RAM", status.ram),
    tier("Disk", status.disk),
  );
}

/** A total at any time, from the samples on either side of it. */
function totalAt(history, name, time) {
  const next = history.findIndex((sample) => sample.uptime_seconds >= time);
  if (next <= 0) return history.at(next)[name];
  const [before, after] = [history[next - 1], history[next]];
  const share = (time - before.uptime_seconds) / (after.uptime_seconds - before.uptime_seconds);
  return before[name] + share * (after[name] - before[name]);
}

function showChart(history) {
  const now = history.at(-1).uptime_seconds;
  const span = Math.max(now - history[0].uptime_seconds, COLUMNS);
  const step = span / COLUMNS;
  const columns = Array.from({ length: COLUMNS }, (_, index) => {
    const from = now - span + index * step;
    const during = (name) =>
      (totalAt(history, name, from + step) - totalAt(history, name, from)) / step;
    const sent = during("viewer_bytes");
    return { sent, saved: Math.min(sent, during("saved_bytes")) };
  });
  const peak = Math.max(...columns.map((column) => column.sent));
  const draw = ({ sent, saved }) => {
    const parts = [
      block("saved", { height: saved / peak }),
      block("fetched", { height: (sent - saved) / peak }),
    ];
    const node = cell(...parts);
    node.title = `${rate(sent)}, of which ${rate(saved)} saved`;
    return node;
  };
  const saved = history.at(-1).saved_bytes - history[0].saved_bytes;
  show(
    "chart",
    soft(peak ? rate(peak) : "No traffic in this time."),
    picture("plot", `${size(saved)} saved in the last ${age(span)}`, peak ? columns.map(draw) : []),
    element("div", "axis", soft(`${age(span)} ago`), soft("now")),
  );
}

function viewerRow(viewer) {
  const { position_seconds: position, duration_seconds: duration } = viewer;
  const place =
    position !== null && `at ${clock(position)}${duration ? ` of ${clock(duration)}` : ""}`;
  const source = viewer.source === "cache" ? tag("cache", "saved") : tag("origin", "fetched");
  return [
    wrapped(viewer.title),
    soft(
      viewer.paused ? tag("paused") : source,
      dotted(viewer.address, place, size(viewer.viewer_bytes)),
    ),
  ];
}

function bypassRow(bypass) {
  const when = dotted(bypass.viewer, count(bypass.count, "time"), `${age(bypass.seconds_ago)} ago`);
  return [
    cell(wrapped(bypass.title ?? bypass.origin), soft(tag(bypass.reason), when)),
    cell(cell(bypass.meaning), soft(bypass.setting ?? "No setting changes this.")),
  ];
}

function siblingRow(sibling) {
  const { bytes, limit_bytes } = sibling.kept;
  const facts = dotted(
    `saved us ${size(sibling.borrowed_bytes)}`,
    count(sibling.title_count, "title"),
    count(sibling.viewer_count, "viewer"),
  );
  return [
    cell(cell(sibling.address), soft(!sibling.reachable && tag("no answer"), facts)),
    picture("bar", `Keeps ${size(bytes)} of ${size(limit_bytes)}`, [
      block("disk", { left: 0, width: Math.min(1, bytes / limit_bytes) }),
    ]),
  ];
}

function showCluster(cluster) {
  document.getElementById("cluster").hidden = !cluster;
  if (!cluster) return;
  const loans = dotted(
    cluster.address && `This box is ${cluster.address}`,
    `borrowed ${size(cluster.borrowed_bytes)} for viewers and ${size(cluster.copied_bytes)} to keep`,
    `lent ${size(cluster.lent_bytes)}`,
  );
  show("loans", soft(loans));
  const alone = cluster.joined ? "No other box has joined." : "This box is serving alone.";
  list("siblings", cluster.siblings.map(siblingRow), 0, alone);
}

async function refresh() {
  const [status, history] = await Promise.all([get("status"), get("history"), refreshTitles()]);
  const untouched = status.observation ? "Observing" : "Not intercepting";
  const idle = status.draining ? "Draining" : untouched;
  const state = status.intercepting ? "Intercepting" : idle;
  show("state", dotted(state, `up ${age(status.uptime_seconds)}`, `version ${status.version}`));
  showNotices(
    status.observation &&
      "The box only observes. It caches nothing, and lists below what it would have bypassed.",
    status.trial_seconds_left !== null &&
      `A change of the settings will be undone in ${status.trial_seconds_left} s. Open Settings to keep it.`,
    status.reload_refused &&
      "The last reload was refused, and the old settings stay. Run “millpond check” to see why.",
    status.restart_error && `The last restart has failed: ${status.restart_error}`,
    status.restart_needed.length && `A restart is needed for ${status.restart_needed.join(", ")}.`,
    status.cluster?.error && `Serving alone, for want of ${status.cluster.error}.`,
    ...faultNotices(status.path_faults),
    digestNotice(status.digest_origins),
  );
  showFigures(status);
  showChart(history);
  showCluster(status.cluster);
  list("viewers", status.viewers.map(viewerRow), status.viewer_count, "Nobody is watching.");
  list("bypasses", status.bypasses.map(bypassRow), 0, "Nothing has been passed on uncached.");
}

async function keepRefreshing() {
  try {
    if (!document.hidden) await refresh();
    document.body.classList.remove("stale");
  } catch (error) {
    document.body.classList.add("stale");
    showNotices(`millpond does not answer (${error.message}), so these figures are old.`);
  }
  setTimeout(keepRefreshing, REFRESH_MS);
}

keepRefreshing();
