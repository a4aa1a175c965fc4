// Builds the charts over time, which follow the clock, zoom together, and have the events marked on them.
"use strict";

const MOST_EVENT_LINES = 40;

let timeCharts = [];
let shownS = [0, plan.durationS];

function buildCharts() {
  for (const chart of timeCharts) chart.remove();
  const events = flowEvents().filter((event) => event.kind in MARKS);
  const upper = plan.comparison ? comparisonSpecs() : flowSpecs();
  timeCharts = [
    ...stackCharts(byId("charts"), upper, events),
    ...stackCharts(byId("loss-charts"), lossSpecs(), events),
    ...chartsAgainst(),
  ];
  if (!upper.length)
    byId("charts").replaceChildren(element("p", { className: "small" }, "The scenario has no flow."));
  showMarkLegend(events);
  movePlayheads();
}

function stackCharts(parent, specs, events) {
  return specs.map((spec, index) => {
    const chart = new Chart(parent, spec, {
      xAxis: timeAxis(index === specs.length - 1),
      xRange: () => shownS,
      padding: [index ? 6 : 18, 22, 0, 0],
      cursor: { y: false, points: { show: false }, drag: { x: true, setScale: false, dist: 5 } },
      hooks: {
        drawAxes: [drawSpans, (plot) => drawEvents(plot, events, index === 0)],
        draw: [(plot) => drawOffScale(plot, spec.ceiling), movePlayheads],
        setSelect: [zoomToSelection],
      },
    });
    chart.playhead = chart.plot.over.appendChild(element("div", { className: "playhead" }));
    watchPointer(chart, events);
    return chart;
  });
}

// Shades the transfers, and the part of the plan that the run has not reached.
function drawSpans(plot) {
  const { ctx: pen, bbox } = plot;
  const shade = (spanS, fill) => {
    const [from, to] = spanS.map((timeS) => plot.valToPos(clamp(timeS, ...shownS), "x", true));
    pen.fillStyle = fill;
    pen.fillRect(from, bbox.top, to - from, bbox.height);
  };
  pen.save();
  for (const spanS of data.results.transfersS) shade(spanS, colour("transfer"));
  shade([data.results.reachedS, plan.durationS], colour("not-run"));
  pen.restore();
}

function drawOffScale(plot, ceiling) {
  if (!ceiling) return;
  plot.data.at(-1).forEach((value, i) => {
    const timeS = plot.data[0][i];
    if (!(value > plot.scales.y.max) || timeS < shownS[0] || timeS > shownS[1]) return;
    const size = 3 * devicePixelRatio;
    drawMark(plot.ctx, "off-scale", plot.valToPos(timeS, "x", true), plot.bbox.top + size, size);
  });
}

function drawEvents(plot, events, withMarks) {
  const { ctx: pen, bbox } = plot;
  const inView = events.filter(({ timeS }) => shownS[0] <= timeS && timeS <= shownS[1]);
  const xOf = (timeS) => Math.round(plot.valToPos(timeS, "x", true));
  pen.save();
  for (const { kind, timeS } of inView) {
    pen.fillStyle = `${colour(MARKS[kind].colour)}66`;
    if (inView.length <= MOST_EVENT_LINES || kind === "fault")
      pen.fillRect(xOf(timeS), bbox.top, devicePixelRatio, bbox.height);
    const size = inView.length > MOST_EVENT_LINES && kind === "handover" ? 2.5 : 4.5;
    if (withMarks) drawMark(pen, kind, xOf(timeS), bbox.top - 8 * devicePixelRatio, size * devicePixelRatio);
  }
  pen.restore();
}

function movePlayheads() {
  const share = (state.timeS - shownS[0]) / (shownS[1] - shownS[0]);
  for (const chart of timeCharts) {
    chart.playhead.hidden = share < 0 || share > 1;
    chart.playhead.style.left = `${100 * share}%`;
    chart.showValues();
  }
}

function showSpan(fromS, toS) {
  shownS = [fromS, toS];
  for (const { plot } of timeCharts) plot.setScale("x", { min: fromS, max: toS });
}

function zoomToSelection(plot) {
  const { left, width } = plot.select;
  if (width < 5) return;
  const [fromS, toS] = [left, left + width].map((px) => plot.posToVal(px, "x"));
  plot.setSelect({ left: 0, width: 0 }, false);
  showSpan(fromS, Math.max(toS, fromS + 0.05));
}

function watchPointer({ plot, box }, events) {
  const offsetOf = (event) => event.clientX - plot.over.getBoundingClientRect().left;
  let pressedAt = null;
  box.onpointerdown = (event) => (pressedAt = event.clientX);
  box.onpointerup = (event) =>
    Math.abs(event.clientX - pressedAt) < 5 && seek(plot.posToVal(offsetOf(event), "x"));
  box.ondblclick = () => showSpan(0, plan.durationS);
  box.onpointerleave = hideTooltip;
  box.onpointermove = (event) => {
    const x = offsetOf(event);
    const near = events.filter(({ timeS }) => Math.abs(plot.valToPos(timeS, "x") - x) < 5).slice(0, 6);
    if (!near.length) return hideTooltip();
    showTooltip(
      event.clientX,
      event.clientY,
      timeText(near[0].timeS, digitsOf(near[0].timeS)),
      near.map(({ text }) => text),
    );
  };
}

function startCharts() {
  listen(["choice", "results", "theme"], buildCharts);
  listen(["time"], movePlayheads);
  buildCharts();
}
