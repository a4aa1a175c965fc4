// What each chart of a single run shows.
"use strict";

const NO_PATH = "No path at any time";

let showsEveryProbe = false;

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

function flowSpecs() {
  if (!plan.flows.length) return [];
  const [planned, measured] = [plannedFlow(), data.results.flows[state.flow]];
  const specs = [roundTripSpec, data.results.emulated && lostSpec, throughputSpec, hopsSpec];
  return specs.filter(Boolean).map((specOf) => specOf(planned, measured));
}

function roundTripSpec({ oneWayMs }, { ping, ceilingMs }) {
  const plannedMs = oneWayMs.map((ms) => 2 * ms);
  const series = [
    stepSeries("planned", "path", plannedMs, 2, ping.timeS.length ? "band" : "line"),
    sampleSeries("measured", "measured", ping, 2, Math.max(1, plan.stepS)),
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

function lostSpec(planned, { ping, lostPerStep }) {
  const series = [stepSeries("lost", "fault", lostPerStep, 0, "area")];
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

function throughputSpec({ bottleneckMbps }, { forward, reverse, predicted }) {
  // A transfer that shares a link, or sends at a set rate, is expected to get less than the bottleneck.
  const isShared = predicted.value.some((mbps, i) => {
    const step = Math.floor(predicted.timeS[i] / plan.stepS);
    return [step, step + 1].every((near) => mbps < 0.9 * bottleneckMbps[near]);
  });
  const fromZero = data.results.emulated;
  const series = [
    stepSeries(fromZero ? "bottleneck" : "planned", "path", bottleneckMbps, 1),
    ...(isShared ? [sampleSeries("expected", "replan", predicted, 1, 1)] : []),
    sampleSeries("measured", "measured", forward, 1, 1),
    sampleSeries("reverse", "reverse", reverse, 1, 1),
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
    unit: "satellites",
    weight: 1.8,
    series,
    whole: true,
    ifEmpty: NO_PATH,
  };
}
