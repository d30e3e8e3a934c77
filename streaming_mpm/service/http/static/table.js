// The table of pairs. Only the rows in view exist, so its size does not matter.

import { byId, eachFrame, element, fill, write } from "./dom.js";

const TALLEST_SHEET = 1e7; // Pixels. Browsers cut off an element that is much taller.

export class PairTable {
  #rows = [];
  #scene = null;
  #chosen = null;
  #shown = new WeakMap();
  #redraw = eachFrame(() => this.#draw());

  /** `choose` is given the first vertex of a row that is clicked. */
  constructor(choose) {
    byId("scroller").addEventListener("scroll", this.#redraw);
    new ResizeObserver(this.#redraw).observe(byId("scroller"));
    byId("rows").addEventListener("click", ({ target }) => {
      const row = this.#shown.get(target.closest("tr"));
      if (row) choose(row.left?.row === row ? row.left : row.right ?? row.left);
    });
  }

  show(scene, rows, chosen) {
    [this.#rows, this.#scene, this.#chosen] = [rows, scene, chosen];
    scene.headings.forEach((text, k) => write(byId("headings").cells[k], text));
    this.#redraw();
  }

  #draw() {
    const scroller = byId("scroller");
    const height = parseFloat(getComputedStyle(scroller).getPropertyValue("--row"));
    const room = Math.max(Math.floor(scroller.clientHeight / height) - 1, 1);
    const beyond = Math.max(this.#rows.length - room, 0);
    const travel = Math.min(beyond * height, TALLEST_SHEET);
    byId("sheet").style.height = beyond ? `${scroller.clientHeight + travel}px` : "";
    const first = beyond && Math.round(Math.min(Math.max(scroller.scrollTop / travel, 0), 1) * beyond);
    const make = () => element("tr", "", ...["", "", "", "length"].map((name) => element("td", name)));
    fill(byId("rows"), this.#rows.slice(first, first + room), make, (line, row) => this.#write(line, row));
  }

  #write(line, row) {
    this.#shown.set(line, row);
    line.className = row.kind;
    line.classList.toggle("chosen", row === this.#chosen?.row);
    this.#scene.cells(row).forEach((text, k) => {
      write(line.cells[k], text);
      line.cells[k].title = (k === 2 && row.message) || text;
    });
  }
}
