// Builds parts of the pages. Titles come from the network, so nothing here ever parses text as markup.

export const byId = (id) => document.getElementById(id);

/** Strings among the children become text nodes, and what is falsy is left out. */
export function element(tag, className, ...children) {
  const node = document.createElement(tag);
  node.className = className;
  node.append(...children.filter(Boolean));
  return node;
}

/** What has not changed is left alone, so that it can be selected and copied. */
export function show(id, ...children) {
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

export const size = (bytes) => scaled(bytes, 1024, ["B", "KiB", "MiB", "GiB", "TiB"]);
export const rate = (bytes) => scaled(8 * bytes, 1000, ["bit/s", "kbit/s", "Mbit/s", "Gbit/s"]);
export const percent = (share) => `${Math.round(100 * share)}%`;
export const count = (number, noun) => `${number}\u00a0${noun}${number === 1 ? "" : "s"}`;
export const dotted = (...parts) => parts.filter(Boolean).join(" · ");
export const soft = (...children) => element("p", "soft", ...children);
export const tag = (text, kind = "") => element("span", `tag ${kind}`, text);
export const cell = (...children) => element("div", "", ...children);

/** A URL that wraps at its slashes. */
export const wrapped = (url) =>
  cell(
    ...url.split("/").flatMap((part, index) => (index ? ["/", element("wbr", ""), part] : [part])),
  );

export function clock(seconds) {
  const whole = Math.round(seconds);
  const [hours, minutes] = [Math.floor(whole / 3600), Math.floor(whole / 60) % 60];
  const two = (number) => String(number).padStart(2, "0");
  return `${hours ? `${hours}:${two(minutes)}` : minutes}:${two(whole % 60)}`;
}

export function age(seconds) {
  if (seconds < 120) return `${Math.floor(seconds)} s`;
  if (seconds < 7200) return `${Math.round(seconds / 60)} min`;
  if (seconds < 172800) return `${Math.round(seconds / 3600)} h`;
  return `${Math.round(seconds / 86400)} days`;
}

/** A coloured box, with its measures given as shares of its parent's. */
export function block(className, shares) {
  const node = element("i", className);
  for (const [name, share] of Object.entries(shares)) node.style[name] = `${100 * share}%`;
  return node;
}

export function picture(className, label, parts) {
  const node = element("div", className, ...parts);
  node.setAttribute("role", "img");
  node.title = label;
  return node;
}

export function list(id, rows, total, otherwise) {
  const items = rows.map((cells) => element("li", "row", ...cells));
  const more = total > rows.length && soft(`And ${total - rows.length} more.`);
  show(id, rows.length ? element("ul", "", ...items) : soft(otherwise), more);
}

export function showNotices(...texts) {
  show("notices", ...texts.filter(Boolean).map((text) => element("p", "notice", text)));
}
