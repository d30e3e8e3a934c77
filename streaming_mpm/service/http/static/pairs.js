// The map and the table together: one search, one filter and one chosen vertex serve both.

import { byId, element, fill, write } from "./dom.js";
import { PairMap } from "./map.js";
import { number } from "./numbers.js";
import { buildOrders } from "./orders.js";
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
  }

  /** Forgets the search, the choice and the zoom, for another feed. */
  reset() {
    byId("search").value = "";
    this.#chosenKey = null;
    this.#map.fit();
    this.#narrow("all");
  }

  /** Shows the `fleet` if there is one, and else the `matching`. */
  show({ matching, fleet }) {
    this.#hasMatching = matching !== null;
    this.#scene = fleet ? buildOrders(fleet) : buildScene(matching ?? NO_MATCHING);
    if (!this.#scene.filters.some(([kinds]) => kinds === this.#kind)) this.#kind = "all";
    write(byId("table-title"), this.#scene.title);
    byId("now").dataset.look = this.#scene.look;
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
    const ofKind = (kind) => (kind === "all" ? found : found.filter((row) => kind.includes(row.kind)));
    const make = () => element("button", "", element("span"), " ", element("b"));
    fill(byId("filters"), scene.filters, make, (button, [kinds, label]) => {
      Object.assign(button, { type: "button", value: kinds, onclick: () => this.#narrow(kinds) });
      button.setAttribute("aria-pressed", kinds === this.#kind);
      write(button.firstElementChild, label);
      write(button.lastElementChild, number(ofKind(kinds).length));
    });
    const rows = ofKind(this.#kind);
    byId("no-rows").hidden = rows.length > 0;
    write(byId("no-rows"), this.#hasMatching ? "Nothing to list." : "The pairs appear with the next stage.");
    for (const part of [this.#map, this.#table]) part.show(scene, rows, scene.byKey.get(this.#chosenKey));
  }
}
