// Builds a comparison's switch between algorithms, and the charts that set them side by side.
"use strict";

const SERIES_COLOURS = 7;
const runColour = (run) => `series-${run % SERIES_COLOURS}`;

// Returns a line for each algorithm. The chosen algorithm's is bold, lies on top, and has the readout.
function seriesOfRuns(seriesOf) {
  const otherRuns = [...plan.runs.keys()].filter((run) => run !== state.run);
  return [...otherRuns, state.run].map((run) => ({
    ...seriesOf(run),
    colour: runColour(run),
    label: run === state.run ? plan.runs[run].name : "",
    style: run === state.run ? "bold" : "thin",
  }));
}

function comparisonSpecs() {
  const delay = (run) => stepSeries("", "", plan.runs[run].flows[state.flow].oneWayMs, 2);
  const lost = (run) => stepSeries("", "", plan.comparison.linksLost[run], 0);
  const churn = {
    id: "churn",
    title: "Churn",
    unit: "links lost so far",
    series: seriesOfRuns(lost),
    fromZero: true,
    whole: true,
  };
  if (!plan.flows.length) return [churn];
  return [
    {
      id: "delay",
      title: "This flow",
      unit: "one-way ms",
      series: seriesOfRuns(delay),
      ifEmpty: NO_PATH,
    },
    churn,
  ];
}

let distributionChart = null;

function buildDistribution() {
  const quantiles = plan.comparison.delayQuantilesMs;
  const series = seriesOfRuns((run) => ({
    points: [quantiles[run], Array.from(quantiles[run], (_, i) => (100 * i) / (quantiles[run].length - 1))],
    now: () => quantiles[run][quantiles[run].length >> 1],
    digits: 2,
  }));
  series.at(-1).label += " median";
  const spec = {
    id: "distribution",
    title: "Delay distribution",
    unit: "% of samples",
    series,
    yRange: [0, 102],
    ifEmpty: "No sample in common",
  };
  distributionChart?.remove();
  distributionChart = new Chart(byId("charts"), spec, {
    xAxis: axisOptions({ size: 22, gap: 6, space: 64, values: (_, ticks) => ticks.map((ms) => `${ms} ms`) }),
    xRange: (_, least, most) => [0.98 * least, 1.02 * most || 1],
    cursor: { show: false },
  });
  byId("charts").prepend(distributionChart.box.parentElement);
  distributionChart.showValues();
}

function chooseRun(run) {
  state.run = run;
  press(byId("algorithms").children, byId("algorithms").children[run]);
  announce("choice");
}

function startComparison() {
  if (!plan.comparison) return;
  byId("algorithms").hidden = false;
  plan.runs.forEach(({ name }, run) => {
    const button = element("button", { type: "button" }, legendKey("dot", runColour(run)), name);
    button.dataset.run = run;
    byId("algorithms").append(button);
  });
  addEventListener("click", ({ target }) => {
    const button = target.closest("[data-run]");
    if (button) chooseRun(Number(button.dataset.run));
  });
  listen(["choice", "theme"], buildDistribution);
  chooseRun(0);
}
