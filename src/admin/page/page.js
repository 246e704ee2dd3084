// The status page. Titles come from the network, so nothing here ever parses text as markup.

const REFRESH_MS = 2000;
const TIME_LIMIT_MS = 8000;
const COLUMNS = 60;

/** Strings among the children become text nodes, and what is falsy is left out. */
function element(tag, className, ...children) {
  const node = document.createElement(tag);
  node.className = className;
  node.append(...children.filter(Boolean));
  return node;
}

/** What has not changed is left alone, so that it can be selected and copied. */
function show(id, ...children) {
  const place = document.getElementById(id);
  update(place, element("div", "", ...children));
}

function update(old, fresh) {
  const [olds, news] = [[...old.childNodes], [...fresh.childNodes]];
  if (olds.length !== news.length) return old.replaceChildren(...news);
  news.forEach((node, index) => {
    if (node.isEqualNode(olds[index])) return;
    if (node.cloneNode().isEqualNode(olds[index].cloneNode())) update(olds[index], node);
    else olds[index].replaceWith(node);
  });
}

function scaled(value, step, units) {
  let unit = 0;
  for (; value >= step && unit < units.length - 1; unit++) value /= step;
  return `${Number(value.toFixed(value < 100 ? 1 : 0))} ${units[unit]}`;
}

const size = (bytes) => scaled(bytes, 1024, ["B", "KiB", "MiB", "GiB", "TiB"]);
const rate = (bytes) => scaled(8 * bytes, 1000, ["bit/s", "kbit/s", "Mbit/s", "Gbit/s"]);
const percent = (share) => `${Math.round(100 * share)}%`;
const count = (number, noun) => `${number}\u00a0${noun}${number === 1 ? "" : "s"}`;
const dotted = (...parts) => parts.filter(Boolean).join(" · ");
const soft = (...children) => element("p", "soft", ...children);
const tag = (text, kind = "") => element("span", `tag ${kind}`, text);
const cell = (...children) => element("div", "", ...children);

/** A URL that wraps at its slashes. */
const wrapped = (url) =>
  cell(
    ...url.split("/").flatMap((part, index) => (index ? ["/", element("wbr", ""), part] : [part])),
  );

function clock(seconds) {
  const whole = Math.round(seconds);
  const [hours, minutes] = [Math.floor(whole / 3600), Math.floor(whole / 60) % 60];
  const two = (number) => String(number).padStart(2, "0");
  return `${hours ? `${hours}:${two(minutes)}` : minutes}:${two(whole % 60)}`;
}

function age(seconds) {
  if (seconds < 120) return `${Math.floor(seconds)} s`;
  if (seconds < 7200) return `${Math.round(seconds / 60)} min`;
  if (seconds < 172800) return `${Math.round(seconds / 3600)} h`;
  return `${Math.round(seconds / 86400)} days`;
}

/** A coloured box, with its measures given as shares of its parent's. */
function block(className, shares) {
  const node = element("i", className);
  for (const [name, share] of Object.entries(shares)) node.style[name] = `${100 * share}%`;
  return node;
}

function picture(className, label, parts) {
  const node = element("div", className, ...parts);
  node.setAttribute("role", "img");
  node.title = label;
  return node;
}

function list(id, rows, total, otherwise) {
  const items = rows.map((cells) => element("li", "row", ...cells));
  const more = total > rows.length && soft(`And ${total - rows.length} more.`);
  show(id, rows.length ? element("ul", "", ...items) : soft(otherwise), more);
}

function showNotices(...texts) {
  show("notices", ...texts.filter(Boolean).map((text) => element("p", "notice", text)));
}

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
  show(
    "figures",
    figure(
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
    picture(
      "bar",
      `${size(title.ram_bytes)} in RAM, ${size(title.disk_bytes)} on disk`,
      spans.map(draw),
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

async function get(path) {
  const response = await fetch(`api/${path}`, { signal: AbortSignal.timeout(TIME_LIMIT_MS) });
  if (!response.ok) throw new Error(`status ${response.status}`);
  return response.json();
}

async function refresh() {
  const [status, history, titles] = await Promise.all(
    ["status", "history", "titles?order=recent"].map(get),
  );
  const idle = status.draining ? "Draining" : "Not intercepting";
  const state = status.intercepting ? "Intercepting" : idle;
  show("state", dotted(state, `up ${age(status.uptime_seconds)}`, `version ${status.version}`));
  showNotices(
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
  list(
    "titles",
    titles.map(titleRow),
    status.title_count,
    "Nothing is cached yet. Play a title through the box, or run “millpond preload”.",
  );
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
