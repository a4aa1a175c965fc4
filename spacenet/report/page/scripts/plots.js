// Draws one chart with uPlot. A series is {label, colour, style, points: [xs, ys], now, digits}. `now`
// returns the value for the readout, and `digits` is a number of decimals or a function that formats it.
"use strict";

const TIME_STEPS_S = [
  0.01, 0.05, 0.1, 0.2, 0.5, 1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 21600, 86400,
];

// Returns the points of a step line, on which a value holds for its whole step and NaN leaves a gap.
function stairs(values, widthS = plan.stepS) {
  const [xs, ys] = [[], []];
  for (let first = 0, next = 1; first < values.length; first = next++) {
    while (next < values.length && Object.is(values[next], values[first])) next++;
    xs.push(first * widthS, Math.min(plan.durationS, next * widthS) - widthS * 1e-4);
    ys.push(values[first], values[first]);
  }
  return [xs, ys];
}

// uPlot keeps one point for each x, so points that share an x are moved slightly apart. It needs null for a
// gap.
function distinct([xs, ys]) {
  let last = -Infinity;
  return [
    Array.from(xs, (x) => (last = Math.max(x, last + 1e-7))),
    Array.from(ys, (y) => (Number.isNaN(y) ? null : y)),
  ];
}

// Replaces uPlot's own line, which clips away short segments between gaps. A y that is undefined belongs to
// another series' point.
function linePaths(plot, series, first, last) {
  const [xs, ys] = [plot.data[0], plot.data[series]];
  const [stroke, fill] = [new Path2D(), new Path2D()];
  const floor = plot.bbox.top + plot.bbox.height;
  while (first > 0 && ys[first] === undefined) first--;
  while (last < ys.length - 1 && ys[last] === undefined) last++;
  const isArea = Boolean(plot.series[series].fill(plot, series));
  let previous = null;
  for (let i = first; i <= last; i++) {
    if (ys[i] === undefined) continue;
    const point = ys[i] === null ? null : [plot.valToPos(xs[i], "x", true), plot.valToPos(ys[i], "y", true)];
    if (point) stroke[previous ? "lineTo" : "moveTo"](...point);
    if (point && previous && isArea) fill.rect(...previous, point[0] - previous[0], floor - previous[1]);
    previous = point;
  }
  return { stroke, fill };
}

function seriesOptions({ style, colour: name, points }) {
  const stroke = colour(name);
  // These dots are translucent, so that two series of them show through each other.
  if (style === "cloud") {
    const [size, fill] = points[0].length > 3000 ? [1.8, `${stroke}77`] : [3.5, `${stroke}bb`];
    return { stroke: fill, paths: () => null, points: { show: true, size, width: 0, fill } };
  }
  if (style === "dots") {
    const size = points[0].length > 3000 ? 2 : points[0].length > 150 ? 2.6 : 5;
    return { stroke, paths: () => null, points: { show: true, size, width: 0, fill: stroke } };
  }
  if (style === "dashed") return { stroke, width: 2, dash: [5, 4], paths: linePaths, points: { show: false } };
  const width = { area: 1, thin: 1.1, bold: 2.6, band: 3.5 }[style] ?? 2;
  return {
    stroke: style === "band" ? `${stroke}cc` : stroke,
    width,
    cap: "round",
    paths: linePaths,
    fill: style === "area" ? `${stroke}55` : null,
    points: { show: false },
  };
}

function axisOptions(extra) {
  return {
    stroke: colour("muted"),
    font: `11px ${FONT}`,
    gap: 2,
    grid: { stroke: colour("grid"), width: 1 },
    ticks: { show: false },
    ...extra,
  };
}

function timeAxis(labelled) {
  return axisOptions({
    size: labelled ? 22 : 4,
    gap: 6,
    space: 64,
    incrs: TIME_STEPS_S,
    values: (_, ticks, axis, space, by) =>
      ticks.map((tick) => (labelled ? timeText(tick, digitsOf(by)) : "")),
  });
}

// A low chart packs its labels closer, so that it shows more than its zero.
function labelSpace(plot, axis, least, most, heightPx) {
  return heightPx < 60 ? 13 : 22;
}

function valueRange({ fromZero, whole, ceiling }) {
  return (_, least, greatest) => {
    if (least === null) return [0, 1];
    const most = Math.min(greatest, ceiling ?? Infinity);
    if (fromZero) return [0, Math.max(1.1 * most, whole ? 1 : 0.01)];
    const margin = whole ? 0.7 : Math.max(0.07 * (most - least), 0.002 * most);
    return [Math.max(0, least - margin), most + margin];
  };
}

class Chart {
  // `spec` has title, unit, series and weight; `options` is merged into uPlot's.
  constructor(parent, spec, options) {
    this.series = spec.series.filter((series) => series.points[0].length);
    this.readouts = this.series.map(() => element("output"));
    const keys = this.series.flatMap(({ label, style, colour: name }, i) =>
      label
        ? element("li", {}, legendKey({ dots: "dot", cloud: "dot", dashed: "dashed" }[style] ?? "line", name), label, this.readouts[i])
        : [],
    );
    this.showUnit = () => spec.unitNow && (unit.textContent = spec.unitNow());
    const unit = element("span", {}, spec.unit);
    const title = element("h3", {}, spec.title, " ", unit, spec.button ?? "");
    const head = element(
      "div",
      { className: "chart-head" },
      title,
      element("ul", { className: "legend" }, ...keys),
    );
    this.box = element("div", { className: "plot" });
    parent.append(
      element(
        "div",
        { className: "chart", id: `chart-${spec.id}`, style: `flex-grow: ${spec.weight ?? 1}` },
        head,
        this.box,
      ),
    );
    const tables = this.series.map((series) => distinct(series.points));
    this.plot = new uPlot(
      this.options(spec, options),
      tables.length ? uPlot.join(tables) : [[0], [null]],
      this.box,
    );
    if (spec.ifEmpty && !tables.some(([, ys]) => ys.some((y) => y))) {
      this.plot.over.append(element("p", { className: "empty" }, spec.ifEmpty));
    }
    this.observer = new ResizeObserver(() => this.plot.setSize(this.size()));
    this.observer.observe(this.box);
  }

  size() {
    return { width: this.box.clientWidth || 300, height: this.box.clientHeight || 100 };
  }

  options(spec, { xAxis, xRange, ...otherOptions }) {
    const incrs = spec.whole ? { incrs: [1, 2, 5, 10, 20, 50, 100, 200, 500, 1000, 1e4, 1e5] } : {};
    // A chart this low has room for two labels only.
    const splits = spec.low ? { splits: (_, axis, least, most) => [0, Math.floor(most / 1.1 + 1e-6)] } : {};
    const values = (_, ticks, axis, space, by) => ticks.map((tick) => (by >= 1000 && ticks.at(-1) >= 10_000 && tick ? `${tick / 1000}k` : numberText(tick, digitsOf(by))));
    return {
      ...this.size(),
      legend: { show: false },
      cursor: { y: false, points: { show: false }, drag: { x: false } },
      padding: [6, 22, 0, 0],
      scales: { x: { time: false, range: xRange }, y: { range: spec.yRange ?? valueRange(spec) } },
      axes: [xAxis, axisOptions({ size: 42, gap: 6, space: labelSpace, values, ...incrs, ...splits })],
      series: [{}, ...(this.series.length ? this.series.map(seriesOptions) : [{}])],
      ...otherOptions,
    };
  }

  showValues() {
    this.showUnit();
    this.series.forEach(({ now, digits }, i) => {
      const output = this.readouts[i];
      output.value = typeof digits === "function" ? digits(now()) : numberText(now(), digits);
      // The readout never narrows again, so that the legend holds still during play.
      output.style.minWidth = `${Math.max(parseInt(output.style.minWidth) || 0, output.value.length - 1)}ch`;
    });
  }

  remove() {
    this.observer.disconnect();
    this.plot.destroy();
    this.box.parentElement.remove();
  }
}
