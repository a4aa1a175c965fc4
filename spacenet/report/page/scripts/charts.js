// The charts of the chosen flow, tied to the clock.
"use strict";

const MOST_EVENT_LINES = 40;

let timeCharts = [];
let shownS = [0, plan.durationS];

function stepSeries(label, colourName, values, digits, style = "line") {
  return { label, colour: colourName, style, digits, points: stairs(values), now: () => values[state.step] };
}

// Its readout is the first sample from now on, if one comes within `reachS`.
function sampleSeries(label, colourName, { timeS, value }, digits, reachS) {
  const now = () => {
    const index = timeS.findIndex((at) => at >= state.timeS - 1e-6);
    return timeS[index] < state.timeS + reachS ? value[index] : NaN;
  };
  return { label, colour: colourName, style: "dots", digits, points: [timeS, value], now };
}

function chartSpecs() {
  if (plan.comparison) return comparisonSpecs();
  if (!plan.flows.length) return [];
  const { emulated, flows } = data.results;
  const { ping, lostPerStep, forward, reverse, predicted } = flows[state.flow];
  const flow = plannedFlow();
  const planned = (values, digits) => stepSeries("planned", "path", values, digits);
  const hops = Array.from(flow.status, (_, step) => satellitesOnPath(flow, step).length || NaN);
  const ifEmpty = "No path at any time";
  const roundTrip = [
    planned(
      flow.oneWayMs.map((ms) => 2 * ms),
      2,
    ),
    sampleSeries("measured", "measured", ping, 2, Math.max(1, plan.stepS)),
  ];
  const lost = [stepSeries("lost", "fault", lostPerStep, 0, "area")];
  // A transfer that shares a link, or sends at a set rate, is expected to get less than the bottleneck.
  const isShared = predicted.value.some((mbps, i) => {
    const step = Math.floor(predicted.timeS[i] / plan.stepS);
    return [step, step + 1].every((near) => mbps < 0.9 * flow.bottleneckMbps[near]);
  });
  const throughput = [
    planned(flow.bottleneckMbps, 1),
    ...(isShared ? [sampleSeries("its share", "replan", predicted, 1, 1)] : []),
    sampleSeries("measured", "measured", forward, 1, 1),
    sampleSeries("reverse", "reverse", reverse, 1, 1),
  ];
  const noLoss = ping.timeS.length ? "None lost" : "No probe sent";
  return [
    { id: "round-trip", title: "Round trip", unit: "ms", weight: 3.2, series: roundTrip, ifEmpty },
    emulated && {
      id: "lost",
      title: "Lost probes",
      unit: "per step",
      weight: 1,
      series: lost,
      fromZero: true,
      whole: true,
      ifEmpty: noLoss,
    },
    {
      id: "throughput",
      title: emulated ? "Throughput" : "Bottleneck",
      unit: "Mbit/s",
      weight: 2,
      series: throughput,
      fromZero: emulated,
      ifEmpty,
    },
    {
      id: "hops",
      title: "Hops",
      unit: "satellites",
      weight: 1.9,
      series: [planned(hops, 0)],
      whole: true,
      ifEmpty,
    },
  ].filter(Boolean);
}

function buildCharts() {
  for (const chart of timeCharts) chart.remove();
  const events = flowEvents().filter((event) => event.kind in MARKS);
  timeCharts = chartSpecs().map((spec, index, specs) => {
    const chart = new Chart(byId("charts"), spec, {
      xAxis: timeAxis(index === specs.length - 1),
      xRange: () => shownS,
      padding: [index ? 6 : 18, 14, 0, 0],
      cursor: { y: false, points: { show: false }, drag: { x: true, setScale: false, dist: 5 } },
      hooks: {
        drawAxes: [(plot) => drawEvents(plot, events, index === 0)],
        draw: [movePlayheads],
        setSelect: [zoomToSelection],
      },
    });
    chart.playhead = chart.plot.over.appendChild(element("div", { className: "playhead" }));
    watchPointer(chart, events);
    return chart;
  });
  if (!timeCharts.length)
    byId("charts").replaceChildren(element("p", { className: "small" }, "The scenario has no flow."));
  showMarkLegend(events);
  movePlayheads();
}

function drawEvents(plot, events, withMarks) {
  const { ctx: pen, bbox } = plot;
  const inView = events.filter(({ timeS }) => shownS[0] <= timeS && timeS <= shownS[1]);
  const xOf = (timeS) => Math.round(plot.valToPos(timeS, "x", true));
  pen.save();
  if (data.results.reachedS < shownS[1]) {
    const from = xOf(Math.max(shownS[0], data.results.reachedS));
    pen.fillStyle = `${colour("muted")}1c`;
    pen.fillRect(from, bbox.top, bbox.left + bbox.width - from, bbox.height);
  }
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
