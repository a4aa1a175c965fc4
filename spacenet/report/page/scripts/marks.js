// Draws the marks for events. Each kind has its own shape, so that colour is never the only clue.
"use strict";

const MARKS = {
  handover: { label: "Handover", colour: "handover", filled: true, shape: "M-1 -.8h2l-1 1.7z" },
  replan: { label: "Re-plan", colour: "replan", filled: true, shape: "M-.75 -.75h1.5v1.5h-1.5z" },
  fault: { label: "Fault", colour: "fault", shape: "M-.8 -.8l1.6 1.6m0 -1.6l-1.6 1.6" },
  restore: { label: "Restored", colour: "fault", shape: "M-.75 0a.75 .75 0 0 0 1.5 0a.75 .75 0 0 0 -1.5 0" },
  weather: { label: "Weather", colour: "measured", filled: true, shape: "M0 -1l1 1l-1 1l-1 -1z" },
  "off-scale": { colour: "measured", filled: true, shape: "M-1 .8h2l-1 -1.7z" },
  "late-step": { label: "Late step", colour: "caution", shape: "M0 -.9v1m0 .8v.01" },
};

function drawMark(pen, kind, x, y, size) {
  const mark = MARKS[kind];
  pen.save();
  pen.transform(size, 0, 0, size, x, y);
  Object.assign(pen, {
    fillStyle: colour(mark.colour),
    strokeStyle: colour(mark.colour),
    lineWidth: 0.42,
    lineCap: "round",
  });
  pen[mark.filled ? "fill" : "stroke"](new Path2D(mark.shape));
  pen.restore();
}

function showMarkLegend(events) {
  const kinds = Object.keys(MARKS).filter((kind) => events.some((event) => event.kind === kind));
  const items = kinds.map((kind) => {
    const canvas = element("canvas", { width: 36, height: 36 });
    drawMark(canvas.getContext("2d"), kind, 18, 18, 14);
    return element("li", {}, canvas, MARKS[kind].label);
  });
  const { transfersS, reachedS } = data.results;
  if (transfersS.length) items.push(element("li", {}, legendKey("span", "transfer"), "iperf3"));
  if (reachedS < plan.durationS) items.push(element("li", {}, legendKey("span", "not-run"), "Not run"));
  byId("mark-legend").replaceChildren(...items);
}
