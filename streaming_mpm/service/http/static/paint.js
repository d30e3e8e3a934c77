// Paints a scene on a canvas. Each kind of mark is one path, which keeps thousands of pairs quick.

import { length, roundStep } from "./numbers.js";

const COLOURS = ["worker", "task", "changed", "kept", "violet", "grid", "muted", "ink", "inset"];
const HOLLOW = ["unmatched", "idle"];
const TASK_COLOURS = { offered: "kept", started: "violet", open: "changed" }; // By the kind of its row.
const MOST_LABELS = 40;
const FEWEST_PLAIN = 1500; // From this many vertices in view, marks are squares, which paint faster.

/** `camera` has `width`, `height`, `scale` and `x(vertex)`, `y(vertex)` in pixels. */
export function paint(pen, camera, scene, rows, chosen) {
  const style = getComputedStyle(pen.canvas);
  const colour = Object.fromEntries(COLOURS.map((name) => [name, style.getPropertyValue(`--${name}`)]));
  const brush = new Brush(pen, camera, colour, scene.vertices);
  pen.font = `12px ${style.fontFamily}`;
  brush.grid(scene.inMetres);
  if (rows.length < scene.rows.length) {
    pen.globalAlpha = 0.18;
    brush.pairs(scene.rows, []);
    pen.globalAlpha = 1;
  }
  const listed = new Set(rows);
  const marked = brush.pairs(rows, scene.removed.filter((pair) => listed.has(pair.left.row)));
  if (chosen) brush.emphasise(chosen.row);
  brush.labels([...(chosen ? ends(chosen.row) : []), ...(marked.length <= MOST_LABELS ? marked : [])]);
}

const ends = (row) => [row.left, row.right].filter(Boolean);

class Brush {
  constructor(pen, camera, colour, vertices) {
    Object.assign(this, { pen, camera, colour });
    const crowd = vertices.filter((vertex) => this.inView(vertex)).length;
    this.radius = Math.min(Math.max(0.115 * Math.sqrt((camera.width * camera.height) / (crowd + 1)), 1.2), 5.5);
    this.isPlain = crowd >= FEWEST_PLAIN;
  }

  inView(vertex) {
    const { camera } = this;
    const [x, y] = [camera.x(vertex), camera.y(vertex)];
    return x > 0 && y > 0 && x < camera.width && y < camera.height;
  }

  grid(inMetres) {
    const { pen, camera, colour } = this;
    const step = roundStep(56 / camera.scale);
    const gap = step * camera.scale;
    const origin = { x: 0, y: 0 };
    pen.fillStyle = colour.grid;
    for (let x = camera.x(origin) % gap; x < camera.width; x += gap) pen.fillRect(Math.round(x), 0, 1, camera.height);
    for (let y = camera.y(origin) % gap; y < camera.height; y += gap) pen.fillRect(0, Math.round(y), camera.width, 1);
    pen.fillStyle = colour.muted;
    pen.fillRect(10, camera.height - 10, gap, 2);
    pen.fillText(length(step, inMetres), 10, camera.height - 15);
  }

  /** Returns the vertices that it has marked. */
  pairs(rows, removed) {
    const { pen, colour, radius } = this;
    const changed = rows.filter((row) => row.kind === "changed");
    const thin = this.isPlain ? 1 / devicePixelRatio : 1.5;
    this.lines(rows.filter((row) => row.kind === "kept"), colour.kept, thin);
    pen.setLineDash([2, 4]);
    this.lines(removed, colour.changed, thin);
    pen.setLineDash([5, 4]);
    this.lines(rows.filter((row) => row.kind === "offered"), colour.kept, thin);
    pen.setLineDash([]);
    this.lines(rows.filter((row) => row.kind === "accepted"), colour.task, thin + 0.5);
    this.lines(rows.filter((row) => row.kind === "started"), colour.violet, thin + 0.5);
    this.lines(changed, colour.changed, this.isPlain ? 2 : 3);
    const vertices = [...new Set(rows.flatMap(ends))].filter((vertex) => this.inView(vertex));
    for (const name of ["kept", "task", "violet", "changed", "worker"]) {
      const side = vertices.filter(({ isTask, row }) => name === (isTask ? TASK_COLOURS[row.kind] ?? "task" : "worker"));
      pen.fillStyle = pen.strokeStyle = colour[name];
      this.marks(side.filter(({ row }) => !HOLLOW.includes(row.kind)), radius);
      pen.fill();
      pen.lineWidth = this.isPlain ? 1 : 1.5;
      this.marks(side.filter(({ row }) => HOLLOW.includes(row.kind)), radius);
      pen.stroke();
    }
    if (!this.isPlain) this.rings(changed.map((row) => row.left), colour.changed);
    return vertices;
  }

  emphasise(row) {
    if (row.left && row.right) this.lines([row], this.colour.ink, 2);
    this.rings(ends(row), this.colour.ink);
  }

  lines(pairs, colour, width) {
    const { pen, camera } = this;
    pen.beginPath();
    for (const { left, from = left, right } of pairs) {
      if (from.x === undefined || right.x === undefined) continue;
      pen.moveTo(camera.x(from), camera.y(from));
      pen.lineTo(camera.x(right), camera.y(right));
    }
    Object.assign(pen, { strokeStyle: colour, lineWidth: width });
    pen.stroke();
  }

  rings(vertices, colour) {
    this.marks(vertices, this.radius + 3.5);
    Object.assign(this.pen, { strokeStyle: colour, lineWidth: 1.5 });
    this.pen.stroke();
  }

  marks(vertices, radius) {
    const { pen, camera } = this;
    pen.beginPath();
    for (const vertex of vertices) {
      const [x, y] = [camera.x(vertex), camera.y(vertex)];
      if (vertex.isTask || this.isPlain) {
        pen.rect(x - 0.9 * radius, y - 0.9 * radius, 1.8 * radius, 1.8 * radius);
      } else {
        pen.moveTo(x + radius, y);
        pen.arc(x, y, radius, 0, 2 * Math.PI);
      }
    }
  }

  /** Leaves out a label that would cover an earlier one. */
  labels(vertices) {
    const { pen, camera, colour } = this;
    Object.assign(pen, { fillStyle: colour.ink, strokeStyle: colour.inset, lineWidth: 3, lineJoin: "round" });
    const taken = [];
    for (const vertex of vertices.filter((each) => this.inView(each))) {
      const text = vertex.id.length > 24 ? `${[...vertex.id].slice(0, 23).join("")}…` : vertex.id;
      const { width } = pen.measureText(text);
      const beside = camera.x(vertex) + this.radius + 6;
      const x = beside + width < camera.width ? beside : beside - width - 2 * this.radius - 12;
      const y = camera.y(vertex) + 4;
      if (taken.some((box) => Math.abs(box.y - y) < 13 && x < box.x + box.width && box.x < x + width)) continue;
      taken.push({ x, y, width });
      pen.strokeText(text, x, y);
      pen.fillText(text, x, y);
    }
  }
}
