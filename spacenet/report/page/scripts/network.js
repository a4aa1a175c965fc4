// Works out the network at the chosen step: its links, the path, the faults, and the figures of any link.
"use strict";

const NO_PATH_REASONS = [null, "a station has no satellite", "the network is partitioned"];

const nameOf = (node) => plan.sky.names[node];
const roleOf = (node) => plan.sky.roles[node - SATELLITES];
const flowName = (flow) => plan.flows[flow].map(nameOf).join(" → ");
const plannedFlow = () => plan.runs[state.run].flows[state.flow];

let cachedLinks = {};

// Returns the links that are up, as a flat list of their ends: [a, b, a, b, ...].
function linksUp() {
  const { run, step } = state;
  if (cachedLinks.run !== run || cachedLinks.step !== step) {
    const { ends, start, end } = plan.runs[run].links;
    const pairs = [];
    for (let i = 0; i < start.length; i++)
      if (start[i] <= step && step < end[i]) pairs.push(ends[2 * i], ends[2 * i + 1]);
    cachedLinks = { run, step, pairs };
  }
  return cachedLinks.pairs;
}

function satellitesOnPath(flow, step) {
  const index = flow.pathOfStep[step];
  return flow.pathNodes.subarray(flow.pathOffsets[index], flow.pathOffsets[index + 1]);
}

// Returns the chosen flow's path from end to end, or an empty list if there is no path.
function pathNodes() {
  const satellites = plannedFlow() ? satellitesOnPath(plannedFlow(), state.step) : [];
  if (!satellites.length) return [];
  // An end in orbit is among the satellites already.
  return [...new Set([plan.flows[state.flow][0], ...satellites, plan.flows[state.flow][1]])];
}

function pathLinks() {
  return pathNodes().flatMap((node, place, nodes) => (place ? [nodes[place - 1], node] : []));
}

// Returns what has failed at this time. Each target is one node, or the two ends of a link.
function failedTargets() {
  const [last, next] = [new Map(), new Map()];
  for (const { timeS, kind, target } of data.results.events[state.run]) {
    if (target && timeS <= state.timeS + 1e-6) last.set(`${target}`, kind);
    else if (target && !next.has(`${target}`)) next.set(`${target}`, kind);
  }
  // Older runs have a restore for each of several overlapping faults, and only the last is true.
  return [...last.keys()]
    .filter((target) => last.get(target) === "fault" || next.get(target) === "restore")
    .map((target) => target.split(",").map(Number));
}

// Returns the events that concern the chosen flow. The first plan of links is left out because it changes
// nothing, and so are the events of other stations.
function flowEvents() {
  const ends = plan.flows[state.flow] ?? [];
  return data.results.events[state.run].filter(
    (event) =>
      !(event.kind === "replan" && event.timeS === 0) &&
      (!("station" in event) || ends.includes(event.station)),
  );
}

// Returns a fibre's figures. Its length is the great circle's, but its delay allows for a longer route and
// for light being slower in glass.
function fibreFigures(chordKm) {
  const { fibre, capMbps, lightKmPerS } = plan.radio;
  const lengthKm = 2 * EARTH_KM * Math.asin(Math.min(1, chordKm / (2 * EARTH_KM)));
  const delayMs = (1000 * fibre.stretch * lengthKm) / lightKmPerS;
  return { lengthKm, delayMs, rateMbps: Math.min(capMbps ?? Infinity, fibre.mbps) };
}

// Returns the rain's loss. The table has a value for each degree of elevation from 0 to 90, at each of some
// instants during the rain.
function rainDb({ rainDb: table, startS, endS }, timeS, degrees) {
  const row = 91 * Math.round(((table.length / 91 - 1) * (timeS - startS)) / (endS - startS));
  const below = clamp(Math.floor(degrees), 0, 89);
  const share = Math.max(0, degrees - below);
  return (1 - share) * table[row + below] + share * table[row + below + 1];
}

// Returns a link's length, delay and rate. A radio's rate is Shannon's capacity, with the signal falling as
// the square of the range from its value at 1 km.
function linkFigures(positions, a, b) {
  if (Math.min(a, b) >= SATELLITES) return fibreFigures(distanceKm(positions, a, b));
  const { bandwidthMhz, islMbpsAt1Km, groundMbpsAt1Km, capMbps, lightKmPerS, weather } = plan.radio;
  const lengthKm = Math.max(0.001, distanceKm(positions, a, b));
  const high = Math.max(a, b);
  const timeS = state.step * plan.stepS;
  const spell = weather.findLast(
    ({ station, startS, endS }) => station === high && startS <= timeS + 1e-6 && timeS + 1e-6 < endS,
  );
  const lossDb = spell?.rainDb.length
    ? rainDb(spell, timeS, elevationDeg(positions, high, Math.min(a, b)))
    : (spell?.lossDb ?? 0);
  const snrAt1Km = 2 ** ((high < SATELLITES ? islMbpsAt1Km : groundMbpsAt1Km) / bandwidthMhz) - 1;
  const snr = snrAt1Km / 10 ** (lossDb / 10) / lengthKm ** 2;
  // Any model but the radio comes as samples.
  const curves = plan.radio.curves[high < SATELLITES ? "isl" : "ground"];
  const differencesDb = curves?.lossesDb.map((sampledDb) => Math.abs(sampledDb - lossDb));
  const samples = curves?.mbps[differencesDb.indexOf(Math.min(...differencesDb))];
  const sampled = samples?.at(Math.min(samples.length - 1, Math.round(lengthKm / curves.stepKm)));
  const rateMbps = Math.min(capMbps ?? Infinity, sampled ?? bandwidthMhz * Math.log2(1 + snr));
  return { lengthKm, delayMs: (1000 * lengthKm) / lightKmPerS, rateMbps };
}
