// The map: what part of the plane is in view, and how the pointer moves it.

import { byId, eachFrame, element, fill, write } from "./dom.js";
import { extent } from "./numbers.js";
import { paint } from "./paint.js";

const MARGIN = 22;
const REACH = 16; // Pixels within which the pointer picks a vertex.
const DEEPEST_ZOOM = 4096;

export class PairMap {
  #canvas = byId("map");
  #scene = null;
  #rows = [];
  #chosen = null;
  #bounds = null; // Holds every point, and keeps still while they move about within it.
  #view = null; // {x, y, scale} once the user has zoomed; else all of #bounds is in view.
  #pointers = new Map();
  #dragged = 0;
  #redraw = eachFrame(() => this.#draw());

  /** `choose` is given the vertex that is clicked, or null. */
  constructor(choose) {
    const on = (type, act) => this.#canvas.addEventListener(type, act, { passive: false });
    on("pointerdown", (event) => {
      this.#canvas.setPointerCapture(event.pointerId);
      this.#pointers.set(event.pointerId, [event.offsetX, event.offsetY]);
      this.#dragged = 0;
    });
    on("pointermove", (event) => this.#move(event));
    on("lostpointercapture", (event) => this.#pointers.delete(event.pointerId));
    on("pointerleave", () => this.#describe(this.#chosen));
    on("click", (event) => this.#dragged < 5 && choose(this.#nearest(event)));
    on("wheel", (event) => {
      if (!this.#view && event.deltaY > 0) return; // The page scrolls instead.
      event.preventDefault();
      this.#zoom(2 ** (-event.deltaY / (event.deltaMode ? 10 : 300)), event.offsetX, event.offsetY);
    });
    byId("zoom-in").onclick = () => this.#zoom(2);
    byId("zoom-out").onclick = () => this.#zoom(0.5);
    byId("zoom-fit").onclick = () => this.fit();
    new ResizeObserver(this.#redraw).observe(this.#canvas);
    matchMedia("(prefers-color-scheme: dark)").addEventListener("change", this.#redraw);
  }

  /** Rows of the scene that are not among `rows` are faint. */
  show(scene, rows, chosen) {
    const isElsewhere = chosen && chosen.key !== this.#chosen?.key;
    [this.#scene, this.#rows, this.#chosen] = [scene.hasPoints ? scene : null, rows, chosen];
    if (this.#scene && this.#view && isElsewhere && chosen.x !== undefined) Object.assign(this.#view, { x: chosen.x, y: chosen.y });
    write(byId("left-legend"), scene.twoSided ? "worker" : "node");
    this.#describe(chosen);
    this.#redraw();
  }

  fit() {
    this.#bounds = this.#view = null;
    this.#redraw();
  }

  #camera() {
    const { clientWidth: width, clientHeight: height } = this.#canvas;
    const [[left, right], [bottom, top]] = (this.#bounds = steadyBounds(this.#bounds, this.#scene.vertices));
    const whole = Math.min((width - 2 * MARGIN) / (right - left), (height - 2 * MARGIN) / (top - bottom));
    const view = this.#view ?? { x: (left + right) / 2, y: (bottom + top) / 2, scale: whole };
    const x = (point) => width / 2 + (point.x - view.x) * view.scale;
    const y = (point) => height / 2 - (point.y - view.y) * view.scale;
    return { width, height, whole, view, scale: view.scale, x, y };
  }

  #draw() {
    const canvas = this.#canvas;
    if (!this.#scene || Math.min(canvas.clientWidth, canvas.clientHeight) <= 2 * MARGIN) return;
    canvas.classList.toggle("zoomed", this.#view !== null);
    canvas.width = canvas.clientWidth * devicePixelRatio;
    canvas.height = canvas.clientHeight * devicePixelRatio;
    const pen = canvas.getContext("2d");
    pen.scale(devicePixelRatio, devicePixelRatio);
    paint(pen, this.#camera(), this.#scene, this.#rows, this.#chosen);
  }

  /** The place under the pixel (x, y) stays under it. */
  #zoom(factor, x = this.#canvas.clientWidth / 2, y = this.#canvas.clientHeight / 2) {
    const { width, height, whole, view } = this.#camera();
    const scale = Math.min(view.scale * factor, whole * DEEPEST_ZOOM);
    const shift = 1 / view.scale - 1 / scale;
    const moved = { x: view.x + (x - width / 2) * shift, y: view.y - (y - height / 2) * shift, scale };
    this.#view = scale > whole ? moved : null;
    this.#redraw();
  }

  #move(event) {
    const [from, to] = [this.#pointers.get(event.pointerId), [event.offsetX, event.offsetY]];
    if (!from) return this.#describe(this.#nearest(event) ?? this.#chosen);
    this.#pointers.set(event.pointerId, to);
    this.#dragged += apart(from, to);
    const pivot = [...this.#pointers.values()].find((place) => place !== to);
    if (pivot) return this.#zoom((apart(to, pivot) + 1) / (apart(from, pivot) + 1), ...pivot);
    if (!this.#view) return;
    this.#view.x -= (to[0] - from[0]) / this.#view.scale;
    this.#view.y += (to[1] - from[1]) / this.#view.scale;
    this.#redraw();
  }

  #nearest({ offsetX, offsetY }) {
    const camera = this.#camera();
    let [nearest, least] = [null, REACH];
    for (const vertex of this.#scene.vertices) {
      const gap = Math.hypot(camera.x(vertex) - offsetX, camera.y(vertex) - offsetY);
      if (gap < least) [nearest, least] = [vertex, gap];
    }
    return nearest;
  }

  #describe(vertex) {
    byId("map-tip").hidden = !vertex || !this.#scene;
    if (byId("map-tip").hidden) return;
    fill(byId("map-tip"), this.#scene.words(vertex), () => element("span", "id"), write);
  }
}

const apart = (a, b) => Math.hypot(a[0] - b[0], a[1] - b[1]);

/** The range of x and of y: that from `before`, unless points have left it or shrunk well within. */
function steadyBounds(before, vertices) {
  const ranges = ["x", "y"].map((axis) => (vertices.length ? extent(vertices.map((v) => v[axis])) : [0, 0]));
  const span = (of) => Math.max(...of.map(([low, high]) => high - low));
  const holds = before?.every(([low, high], k) => low <= ranges[k][0] && ranges[k][1] <= high);
  if (holds && span(ranges) > span(before) / 2) return before;
  const pad = Math.max(span(ranges) * 0.01, ...ranges.flat().map((end) => Math.abs(end) * 1e-9)) || 1;
  return ranges.map(([low, high]) => [low - pad, high + pad]);
}
