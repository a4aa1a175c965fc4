// Draws the charts of `--against`: a recorded trace beside the run, over time and as a distribution.
"use strict";

let distributionsAgainst = [];

const againstParent = (quantity) => byId(`against-charts-${quantity.key}`);

function bothSeries(quantity, seriesOf) {
  return [
    { label: "Trace", colour: "measured", digits: 1, ...seriesOf(quantity.trace) },
    { label: quantity.runLabel, colour: "path", digits: 1, ...seriesOf(quantity.run) },
  ];
}

// Returns the charts over time, which share the clock and the zoom of the page's other charts.
function chartsAgainst() {
  return (data.results.against ?? []).flatMap((quantity) => {
    const series = bothSeries(quantity, ({ timeS, value }) => ({
      style: "cloud",
      points: [timeS, value],
      now: () => value[timeS.findIndex((atS) => atS >= state.timeS)],
    }));
    const { key, title, unit, ceiling } = quantity;
    const spec = { id: `against-${key}`, title, unit, series, fromZero: true, ceiling: ceiling / 1.1 };
    return stackCharts(againstParent(quantity), [spec], []);
  });
}

function buildDistributionsAgainst() {
  for (const chart of distributionsAgainst) chart.remove();
  distributionsAgainst = (data.results.against ?? []).map((quantity) => {
    const series = bothSeries(quantity, ({ quantiles }) => ({
      points: [quantiles, Array.from(quantiles, (_, i) => (100 * i) / (quantiles.length - 1))],
      now: () => quantiles[quantiles.length >> 1],
    }));
    for (const line of series) line.label += " median";
    const spec = { id: `against-${quantity.key}-distribution`, title: "Distribution", unit: "% of samples" };
    const labels = (_, ticks) => ticks.map((tick) => `${tick} ${quantity.unit}`);
    const chart = new Chart(
      againstParent(quantity),
      { ...spec, series, yRange: [0, 102] },
      {
        xAxis: axisOptions({ size: 22, gap: 6, space: 80, values: labels }),
        xRange: () => quantity.span,
        cursor: { show: false },
      },
    );
    chart.box.parentElement.style.order = 1;
    chart.showValues();
    return chart;
  });
}

function startAgainst() {
  listen(["results", "theme"], buildDistributionsAgainst);
  buildDistributionsAgainst();
}
