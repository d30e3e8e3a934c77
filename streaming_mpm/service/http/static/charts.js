// Small charts of a feed's history, one step for each stage. They share one cursor.

import { byId, eachFrame, element, fill, write } from "./dom.js";
import { clock, extent, number, roundStep, seconds } from "./numbers.js";

const CHARTS = [
  { key: "cost", title: "Matching cost", titleForMax: "Matching profit", colour: "worker" },
  { key: "transition", title: "Transition cost", titleForMax: "Reward for kept pairs", colour: "violet", bars: true },
  { key: "changes", title: "Changes", colour: "changed", bars: true, leastStep: 1 },
  { key: "total", title: "Total and bound", colour: "task", beside: "bound" },
  { key: "latency", title: "Latency", colour: "worker", fromZero: true, format: seconds },
];
const CHARTS_OF_ORDERS = [
  { key: "mean_wait", title: "Mean wait, of the last 20 started", colour: "task", fromZero: true, format: seconds },
  { key: "oldest_wait", title: "Longest wait", colour: "violet", fromZero: true, format: seconds },
  { key: "open", title: "Open tasks", colour: "changed", fromZero: true, leastStep: 1 },
  { key: "changes", title: "Moved offers", colour: "changed", bars: true, leastStep: 1 },
  CHARTS.at(-1),
];
const WAITS_AVERAGED = 20;
const [LEFT, TOP, BOTTOM] = [48, 5, 18];
const PIXELS_PER_BAR = 2;

const svg = (tag) => document.createElementNS("http://www.w3.org/2000/svg", tag);

function set(node, attributes) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  return node;
}

export class Charts {
  #history = [];
  #maximise = false;
  #cursor = null; // How far along the pointer is, from 0 to 1.
  #redraw = eachFrame(() => this.#charts.forEach((chart) => chart.draw(this.#history, this.#cursor, this.#maximise)));
  #charts = CHARTS.map(() => new Chart());

  constructor() {
    byId("charts").prepend(...this.#charts.map((chart) => chart.card));
    new ResizeObserver(this.#redraw).observe(byId("charts"));
    for (const { plot } of this.#charts) {
      plot.onpointermove = ({ clientX }) => {
        const box = plot.getBoundingClientRect();
        this.#point(Math.min(Math.max((clientX - box.left - LEFT) / (box.width - LEFT), 0), 1));
      };
      plot.onpointerleave = () => this.#point(null);
    }
  }

  show(history, maximise, ofOrders) {
    [this.#history, this.#maximise] = [ofOrders ? withMeanWaits(history) : history, maximise];
    this.#charts.forEach((chart, k) => chart.become((ofOrders ? CHARTS_OF_ORDERS : CHARTS)[k]));
    this.#redraw();
  }

  #point(cursor) {
    this.#cursor = cursor;
    this.#redraw();
  }
}

class Chart {
  constructor() {
    [this.title, this.reading] = [element("h2"), element("span")];
    const names = ["grid", "area", "bars", "curve", "beside", "cursor"];
    this.paths = Object.fromEntries(names.map((name) => [name, set(svg("path"), { class: name })]));
    this.labels = svg("g");
    this.plot = set(svg("svg"), { role: "img" });
    this.plot.append(...Object.values(this.paths), this.labels);
    this.card = element("section", "card chart", element("div", "heading", this.title, this.reading), this.plot);
    this.become(CHARTS[0]);
  }

  become(kind) {
    this.kind = kind;
    set(this.plot, { "aria-label": `${kind.title} over time` }).style.color = `var(--${kind.colour})`;
    this.card.id = `chart-${kind.key}`;
  }

  draw(history, cursor, maximise) {
    const { kind } = this;
    const { width, height } = this.plot.getBoundingClientRect();
    const series = (key) => (key ? history.map((stage) => stage[key]) : []);
    const ticks = axis([...series(kind.key), ...series(kind.beside)], kind);
    const [low, high, floor] = [ticks[0], ticks.at(-1), height - BOTTOM];
    const slot = (width - LEFT) / Math.max(history.length, 1);
    const x = (k) => LEFT + (k + 0.5) * slot;
    const y = (value) => floor - ((value - low) / (high - low)) * (floor - TOP);
    const at = Math.min(Math.floor((cursor ?? 1) * history.length), history.length - 1);
    const line = kind.bars ? "" : curve(series(kind.key), x, y);
    const shapes = {
      grid: ticks.map((tick) => `M${LEFT} ${Math.round(y(tick)) + 0.5}H${width}`).join(""),
      area: line && `${line}V${floor}H${x(series(kind.key).findIndex(Number.isFinite))}Z`,
      bars: kind.bars ? bars(series(kind.key), slot, y) : "",
      curve: line,
      beside: curve(series(kind.beside), x, y),
      cursor: cursor === null || at < 0 ? "" : `M${x(at)} ${TOP}V${floor}`,
    };
    for (const [name, d] of Object.entries(shapes)) set(this.paths[name], { d });

    const labels = ticks.map((tick) => [(kind.format ?? number)(tick, 1e4), LEFT - 6, y(tick) + 4, "end"]);
    if (history.length) {
      labels.push([clock(history[0].at), LEFT, height - 2, "start"], [clock(history.at(-1).at), width, height - 2, "end"]);
    }
    fill(this.labels, labels, () => svg("text"), (node, [text, across, down, anchor]) => {
      write(set(node, { x: across, y: down, "text-anchor": anchor }), text);
    });
    write(this.title, (maximise && kind.titleForMax) || kind.title);
    write(this.reading, at < 0 ? "" : this.#read(history[at], cursor !== null));
  }

  #read(stage, withNumber) {
    const { key, beside, format = number } = this.kind;
    const values = [key, beside].filter(Boolean).map((name) => format(stage[name], 1e6));
    return `${withNumber ? `stage ${stage.stage}: ` : ""}${values.join(" / ")}`;
  }
}

/** Each stage has the count and the sum of all waits so far, so a recent mean is a difference. */
function withMeanWaits(history) {
  let from = 0;
  return history.map((stage) => {
    while (!(stage.started - history[from + 1]?.started < WAITS_AVERAGED) && history[from] !== stage) from += 1;
    const { started, waited } = history[from];
    return { ...stage, mean_wait: (stage.waited - waited) / (stage.started - started) };
  });
}

/** Round values, from below all of `values` to above them. */
function axis(values, { bars, fromZero, leastStep = 0 }) {
  let [low, high] = extent(bars || fromZero ? [0, ...values] : values);
  if (low > high) [low, high] = [0, 0];
  const step = roundStep(Math.max((high - low) / 3 || Math.abs(high) / 10 || 1, Math.abs(high) / 1000, leastStep));
  const first = Math.floor(low / step);
  return Array.from({ length: Math.max(Math.ceil(high / step) - first, 1) + 1 }, (_, k) => (first + k) * step);
}

/** Passes over stages that have no value. A lone value shows as a dot. */
function curve(values, x, y) {
  const points = values.flatMap((value, k) => (Number.isFinite(value) ? `${x(k).toFixed(1)} ${y(value).toFixed(1)}` : []));
  return points.length ? `M${points[0]}L${points.join("L")}` : "";
}

/** Where stages are too close for a bar each, a bar shows the highest of several. */
function bars(values, slot, y) {
  const group = Math.max(Math.ceil(PIXELS_PER_BAR / Math.max(slot, 0.01)), 1);
  const thickness = Math.min(slot * group * 0.75, 24);
  let path = "";
  for (let k = 0; k < values.length; k += group) {
    const left = LEFT + (k + group / 2) * slot - thickness / 2;
    path += `M${left} ${y(0)}V${y(Math.max(...values.slice(k, k + group)))}h${thickness}V${y(0)}Z`;
  }
  return path;
}
