// The map and the table together: one search, one filter and one chosen vertex serve both.

import { byId, write } from "./dom.js";
import { PairMap } from "./map.js";
import { number } from "./numbers.js";
import { buildScene, search } from "./scene.js";
import { PairTable } from "./table.js";

const NO_MATCHING = { left: [], right: [], pairs: [], changed: [], removed: [], points: null };

export class Pairs {
  #scene = buildScene(NO_MATCHING);
  #hasMatching = false;
  #kind = "all";
  #chosenKey = null;
  #map = new PairMap((vertex) => this.#choose(vertex));
  #table = new PairTable((vertex) => this.#choose(vertex));

  constructor() {
    byId("search").oninput = () => this.#narrow(this.#kind);
    for (const button of byId("filters").children) button.onclick = () => this.#narrow(button.value);
  }

  /** Forgets the search, the choice and the zoom, for another feed. */
  reset() {
    byId("search").value = "";
    this.#chosenKey = null;
    this.#map.fit();
    this.#narrow("all");
  }

  show(matching) {
    this.#hasMatching = matching !== null;
    this.#scene = buildScene(matching ?? NO_MATCHING);
    byId("now").classList.toggle("no-points", !this.#scene.hasPoints);
    byId("now").classList.toggle("general", !this.#scene.twoSided);
    this.#update();
  }

  #narrow(kind) {
    this.#kind = kind;
    byId("scroller").scrollTop = 0;
    this.#update();
  }

  #choose(vertex) {
    this.#chosenKey = vertex && vertex.key !== this.#chosenKey ? vertex.key : null;
    this.#update();
  }

  #update() {
    const scene = this.#scene;
    const found = search(scene.rows, byId("search").value);
    const ofKind = (kind) => (kind === "all" ? found : found.filter((row) => row.kind === kind));
    for (const button of byId("filters").children) {
      button.setAttribute("aria-pressed", button.value === this.#kind);
      write(button.lastElementChild, number(ofKind(button.value).length));
    }
    const rows = ofKind(this.#kind);
    byId("no-rows").hidden = rows.length > 0;
    write(byId("no-rows"), this.#hasMatching ? "Nothing to list." : "The pairs appear with the next stage.");
    for (const part of [this.#map, this.#table]) part.show(scene, rows, scene.byKey.get(this.#chosenKey));
  }
}
