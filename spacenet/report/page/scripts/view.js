// Holds small helpers for elements, colours, numbers and tooltips. Names reach the page only as text nodes,
// never as HTML.
"use strict";

const byId = (id) => document.getElementById(id);

function element(tag, properties = {}, ...children) {
  const created = Object.assign(document.createElement(tag), properties);
  created.append(...children);
  return created;
}

function legendKey(shape, colourName) {
  return element("i", { className: `key ${shape}`, style: `color: var(--${colourName})` });
}

function press(buttons, chosen) {
  for (const button of buttons) button.setAttribute("aria-pressed", button === chosen);
}

const colours = new Map();
listen(["theme"], () => colours.clear());

function colour(name) {
  if (!colours.has(name))
    colours.set(name, getComputedStyle(document.body).getPropertyValue(`--${name}`).trim());
  return colours.get(name);
}

const FONT = getComputedStyle(document.body).fontFamily;
const numberFormats = [0, 1, 2, 3, 4, 5, 6].map(
  (digits) => new Intl.NumberFormat("en", { minimumFractionDigits: digits, maximumFractionDigits: digits }),
);

function numberText(value, digits = 1) {
  return Number.isFinite(value) ? numberFormats[digits].format(value) : "–";
}

// Formats a rate with at least two significant digits, so that a slow link never reads 0.0.
function rateText(mbps) {
  return numberText(mbps, mbps > 0 && mbps < 1 ? Math.min(6, 1 - Math.floor(Math.log10(mbps))) : 1);
}

// Formats a time as a stopwatch shows it: 1:05, 1:05.2 or 2:01:05.
function timeText(seconds, digits = 0) {
  const rounded = Number(seconds.toFixed(digits));
  const second = (rounded % 60).toFixed(digits).padStart(digits ? 3 + digits : 2, "0");
  const minutes = Math.floor(rounded / 60);
  if (plan.durationS < 3600) return `${minutes}:${second}`;
  return `${Math.floor(minutes / 60)}:${String(minutes % 60).padStart(2, "0")}:${second}`;
}

function digitsOf(seconds) {
  return [0, 1, 2].find((digits) => Math.abs(seconds - seconds.toFixed(digits)) < 1e-6) ?? 3;
}

function showTooltip(x, y, title, lines) {
  const tooltip = byId("tooltip");
  (document.fullscreenElement ?? document.body).append(tooltip);
  tooltip.replaceChildren(element("strong", {}, title), ...lines.map((line) => element("p", {}, line)));
  tooltip.hidden = false;
  const { offsetWidth: width, offsetHeight: height } = tooltip;
  tooltip.style.left = `${Math.max(4, Math.min(x + 14, document.documentElement.clientWidth - width - 4))}px`;
  tooltip.style.top = `${y + 14 + height < innerHeight ? y + 14 : y - 14 - height}px`;
}

function hideTooltip() {
  byId("tooltip").hidden = true;
}
