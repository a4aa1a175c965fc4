// Defines what each chart of a single run shows.
"use strict";

const NO_PATH = "No path at any time";

let showsEveryProbe = false;

function stepSeries(label, colourName, values, digits, style = "line") {
  return { label, colour: colourName, style, digits, points: stairs(values), now: () => values[state.step] };
}

// Returns a series of dots. Its readout is the first sample from now on, if one comes within `reachS`.
function sampleSeries(label, colourName, { timeS, value }, digits, reachS) {
  const now = () => {
    const index = timeS.findIndex((at) => at >= state.timeS - 1e-6);
    return timeS[index] < state.timeS + reachS ? value[index] : NaN;
  };
  return { label, colour: colourName, style: "dots", digits, points: [timeS, value], now };
}

function flowSpecs() {
  if (!plan.flows.length) return [];
  const [planned, measured] = [plannedFlow(), data.results.flows[state.flow]];
  const specs = [
    roundTripSpec,
    measured.queues && queueSpec,
    data.results.emulated && lostSpec,
    throughputSpec,
    hopsSpec,
  ];
  return specs.filter(Boolean).map((specOf) => specOf(planned, measured));
}

function roundTripSpec({ oneWayMs }, { ping, expected, ceilingMs }) {
  const plannedMs = oneWayMs.map((ms) => 2 * ms);
  const hasTerminal = plan.flows[state.flow].some((end) => roleOf(end) === "terminal");
  const series = [
    stepSeries(hasTerminal ? "propagation" : "planned", "path", plannedMs, 2, ping.timeS.length ? "band" : "line"),
    sampleSeries("measured", "measured", ping, 2, Math.max(1, plan.stepS)),
    ...(expected ? [sampleSeries("expected", "measured", expected, 2, Math.max(1, plan.stepS))] : []),
  ];
  const spec = { id: "round-trip", title: "Round trip", unit: "ms", weight: 3.4, series, ifEmpty: NO_PATH };
  if (!ceilingMs) return spec;
  const slowestMs = ping.value.reduce((most, ms) => Math.max(most, ms));
  const onclick = () => {
    showsEveryProbe = !showsEveryProbe;
    announce("choice");
  };
  const label = showsEveryProbe ? "Fit to the plan" : `▲ Show up to ${numberText(slowestMs, 0)}`;
  const button = element("button", { type: "button", id: "scale", onclick }, label);
  return { ...spec, button, ceiling: showsEveryProbe ? null : ceilingMs };
}

// A queue is read as each second ends. The title names the link of whichever direction has the longer queue.
function queueSpec(planned, { queues }) {
  const rowNow = ({ timeS }) => {
    const second = secondShown();
    const row = timeS.findIndex((at) => at > second);
    return timeS[row] <= second + queues.spanS ? row : -1;
  };
  const queueNow = (direction) => direction.value[rowNow(direction)];
  const directionSeries = (label, colourName, direction) => ({
    ...sampleSeries(label, colourName, direction, 1),
    now: () => queueNow(direction),
  });
  const unitNow = () => {
    const isReverseLonger = (queueNow(queues.back) ?? 0) > (queueNow(queues.forward) ?? 0);
    const direction = isReverseLonger ? queues.back : queues.forward;
    if (!(queueNow(direction) >= data.results.traffic.leastQueueMs)) return "ms";
    const ends = direction.ends.subarray(2 * rowNow(direction), 2 * rowNow(direction) + 2);
    return `ms, at ${Array.from(ends, (node) => plan.sky.numbers[node] ?? nameOf(node)).join(" › ")}`;
  };
  const series = [
    stepSeries("buffer", "path", queues.bufferMs, 0),
    directionSeries("reverse", "reverse", queues.back),
    directionSeries("forward", "measured", queues.forward),
  ];
  return { id: "queue", title: "Queue", unitNow, weight: 1.9, series, fromZero: true };
}

function lostSpec(planned, { ping, lostPerStep, expectedLostPerStep }) {
  const series = [
    stepSeries("expected", "path", expectedLostPerStep, 1, "thin"),
    stepSeries("lost", "fault", lostPerStep, 0, "area"),
  ];
  const ifEmpty = ping.timeS.length ? "None lost" : "No probe sent";
  return {
    id: "lost",
    title: "Lost probes",
    unit: "per step",
    low: true,
    series,
    fromZero: true,
    whole: true,
    ifEmpty,
  };
}

function throughputSpec({ bottleneckMbps }, { forward, reverse }) {
  // A transfer that shares a link, or sends at a set rate, is expected to get less than the bottleneck.
  const isShared = ({ timeS, value }) =>
    value.some((mbps, i) => {
      const step = Math.floor(timeS[i] / plan.stepS);
      return [step, step + 1].every((near) => mbps < 0.9 * bottleneckMbps[near]);
    });
  const predicted = [forward.predictedMbps, reverse.predictedMbps].filter(({ value }) => value.length);
  // Only the first prediction has a readout, which then stands beside the measurement that it predicts.
  const expected = predicted.map((rates, n) =>
    sampleSeries(n ? "" : "expected", "replan", rates, rateText, 1),
  );
  const fromZero = data.results.emulated;
  const series = [
    stepSeries(fromZero ? "bottleneck" : "planned", "path", bottleneckMbps, rateText),
    ...(predicted.some(isShared) ? expected : []),
    sampleSeries("measured", "measured", forward.mbps, rateText, 1),
    sampleSeries("reverse", "reverse", reverse.mbps, rateText, 1),
  ];
  const title = fromZero ? "Throughput" : "Bottleneck";
  return { id: "throughput", title, unit: "Mbit/s", weight: 1.9, series, fromZero, ifEmpty: NO_PATH };
}

function hopsSpec(planned) {
  const hops = Array.from(planned.status, (_, step) => satellitesOnPath(planned, step).length || NaN);
  const series = [stepSeries("planned", "path", hops, 0)];
  return {
    id: "hops",
    title: "Hops",
    unit: plan.sky.roles.some((role) => role === "gateway" || role === "relay") ? "nodes" : "satellites",
    weight: 1.8,
    series,
    whole: true,
    ifEmpty: NO_PATH,
  };
}

// Returns the charts below the first screen: drops on all links, and the losses and jitter of the chosen
// flow's transfers.
function lossSpecs() {
  const drops = data.results.traffic?.drops ?? {};
  const flow = data.results.flows[state.flow];
  const dropSeries = (cause, label, colourName, style) => {
    const counts = drops[cause] ?? [];
    const now = () => counts[secondShown()];
    return { label, colour: colourName, style, digits: 0, points: stairs(counts, 1), now };
  };
  const bothDirections = (key, digits) =>
    flow
      ? [
          sampleSeries("forward", "measured", flow.forward[key], digits, 1),
          sampleSeries("reverse", "reverse", flow.reverse[key], digits, 1),
        ]
      : [];
  const network = [
    dropSeries("queue", "in a queue", "series-0", "area"),
    dropSeries("random", "random", "series-1", "thin"),
    dropSeries("down", "link down", "series-6", "dashed"),
  ];
  const emulator = [dropSeries("emulator", "for want of CPU", "caution", "area")];
  const name = flow && flowName(state.flow);
  return [
    ["drops", "Network's drops", "a second, all links", network],
    ["own-drops", "Emulator's own drops", "a second", emulator],
    ["retransmits", "TCP retransmissions", `a second, ${name}`, bothDirections("retransmits", 0)],
    ["datagrams", "UDP datagrams lost", `a second, ${name}`, bothDirections("datagramsLost", 0)],
    ["jitter", "UDP jitter", `ms, ${name}`, bothDirections("jitterMs", 2)],
  ]
    .map(([id, title, unit, series]) => ({ id, title, unit, series, fromZero: true, whole: id !== "jitter" }))
    .filter(({ series }) => series.some(({ points }) => points[0].length));
}
