// Draws the links' load on the map, from traffic.csv. The page has no rows for idle links.
"use strict";

const LOAD_WIDTHS = [2.5, 3.5, 4.75, 6];
// More wide lines than this hide each other, and slow the animation.
const MOST_WIDE_LINKS = 600;

// Returns the second of traffic.csv to show. A followed run shows its newest, however long its steps are.
function secondShown() {
  const newest = state.following && !data.results.complete && data.results.traffic?.lastS;
  const isFresh = newest && newest > data.results.reachedS - 2;
  return isFresh ? newest - 1 : Math.floor(state.timeS + 1e-6);
}

// Returns the busy link directions now, each as {from, to, mbps, load, queueMs, dropped, emulatorDropped}.
function busyLinks() {
  const traffic = data.results.traffic;
  if (!traffic) return [];
  const { spanS, offsets, ends, mbps, load, queueMs, dropped, emulatorDropped } = traffic;
  const span = Math.floor(secondShown() / spanS);
  const rows = [];
  for (let i = offsets[span]; i < offsets[span + 1]; i++) {
    rows.push({
      from: ends[2 * i],
      to: ends[2 * i + 1],
      mbps: mbps[i],
      load: load[i],
      queueMs: queueMs[i],
      dropped: dropped[i],
      emulatorDropped: emulatorDropped[i],
    });
  }
  return rows;
}

// Returns each load class's links as a flat list of ends. A link is classed by its busier direction.
function linksByLoad(busy) {
  const classes = LOAD_WIDTHS.map(() => []);
  const seen = new Set();
  for (const { from, to, load } of busy.toSorted((first, second) => second.load - first.load)) {
    if (seen.has(to * NODES + from)) continue;
    seen.add(from * NODES + to);
    classes[data.results.traffic.classes.findLastIndex((least) => load >= least - 1e-6)]?.push(from, to);
  }
  return classes;
}

// Classes differ in lightness and in width, so that a reader need not tell hues apart.
function drawLoad(pen, far) {
  const draw = (styleOf) => scene.loaded.forEach((pairs, n) => drawLinks(pen, pairs, far, ...styleOf(n)));
  if (scene.busy.length > MOST_WIDE_LINKS) return draw((n) => [colour(`load-${n}`), 1, 1]);
  draw((n) => [colour("panel"), LOAD_WIDTHS[n] + 2, 0.8]);
  draw((n) => [colour(`load-${n}`), LOAD_WIDTHS[n], 1]);
}

function drawLongestQueue(pen) {
  const longest = scene.busy.reduce((most, row) => (row.queueMs > most.queueMs ? row : most), { queueMs: 0 });
  if (!longest.queueMs || longest.queueMs < data.results.traffic.leastQueueMs) return;
  // Packets wait at the sender's end. The label points at the sender from the side away from the link.
  const place = scene.places[longest.from];
  if (scene.view.hides(place)) return;
  const text = `queue ${numberText(longest.queueMs, longest.queueMs < 10 ? 1 : 0)} ms`;
  pen.font = `600 11px ${FONT}`;
  const half = pen.measureText(text).width / 2 + 6;
  const side = scene.places[longest.to][1] > place[1] ? -1 : 1;
  const [x, y] = [place[0], place[1] + 26 * side];
  Object.assign(pen, { fillStyle: colour("load-3"), textAlign: "center" });
  pen.fill(new Path2D(`M${x - 4} ${y - 8 * side}l4 ${-11 * side}l4 ${11 * side}z`));
  pen.beginPath();
  pen.roundRect(x - half, y - 9, 2 * half, 18, 5);
  pen.fill();
  pen.fillStyle = colour("panel");
  pen.fillText(text, x, y + 4);
}

function loadLines(isWanted) {
  return scene.busy.filter(isWanted).map(({ from, to, mbps, load, queueMs, dropped, emulatorDropped }) => {
    const parts = [
      `${nameOf(from)} → ${nameOf(to)}: ${rateText(mbps)} Mbit/s (${numberText(100 * load, 0)}%)`,
      `queue ${numberText(queueMs, 1)} ms`,
      dropped && `${numberText(dropped, 0)} dropped`,
      emulatorDropped && `${numberText(emulatorDropped, 0)} dropped by the emulator`,
    ];
    return parts.filter(Boolean).join(" · ");
  });
}

function showLoadLegend() {
  const traffic = data.results.traffic;
  byId("load-key").hidden = !traffic?.mbps.length;
  const keys = (traffic?.labels ?? []).flatMap((label, n) => {
    const key = legendKey("line", `load-${n}`);
    key.style.height = `${LOAD_WIDTHS[n]}px`;
    return [key, label];
  });
  byId("load-key").replaceChildren("Load", ...keys);
}
