// A matching from the API, as the rows that both the map and the table show.
//
// A vertex is {key, id, isTask, x, y, row}. A row is {left, right, kind, was, length}, where `kind`
// is "changed", "unmatched" or "kept", and an unmatched row lacks `left` or `right`. The scene also
// has the table's `title`, `filters`, `headings` and `cells(row)`, and the map's `words(vertex)`.

import { NOTHING, length } from "./numbers.js";

const ORDER = { changed: 0, kept: 1, unmatched: 2 };
const FILTERS = [["all", "All"], ["changed", "Changed"], ["unmatched", "Unmatched"]];
const METRES_PER_DEGREE = (6371008.8 * Math.PI) / 180;

/** Spells out the characters that would break a line, or make one id look like another. */
export const legible = (id) =>
  id.replace(/[\p{Cc}\u2028-\u202e\u2066-\u2069]/gu, (c) => `\\u${c.charCodeAt(0).toString(16).padStart(4, "0")}`);

export function buildScene(matching) {
  const { points } = matching;
  const twoSided = matching.right !== null;
  const place = points && projection(points);
  const side = (ids, where, isTask) =>
    ids.map((id, k) => ({ key: `${+isTask}${id}`, id: legible(id), isTask, ...(where && place(where[k])) }));
  const left = side(matching.left, points?.left, false);
  const right = twoSided ? side(matching.right, points?.right, true) : left;
  const vertices = twoSided ? left.concat(right) : left;
  const byKey = new Map(vertices.map((vertex) => [vertex.key, vertex]));

  const was = new Map();
  const removed = [];
  for (const [a, b] of matching.removed) {
    const keys = [`0${a}`, `${+twoSided}${b}`];
    was.set(keys[0], legible(b)).set(keys[1], legible(a));
    const [from, to] = keys.map((key) => byKey.get(key));
    if (from && to) removed.push({ left: from, right: to });
  }
  const rows = listRows(matching, left, right, vertices, was);
  const inMetres = points?.distance === "haversine";
  const far = (row) => (row.length === undefined ? "" : length(row.length, inMetres));
  return {
    look: "pairs", twoSided, hasPoints: !!points, inMetres, vertices, byKey, rows, removed,
    title: "Pairs", filters: FILTERS, headings: [...(twoSided ? ["Worker", "Task"] : ["Node", "Partner"]), "Was", "Distance"],
    cells: (row) => [row.left?.id ?? NOTHING, row.right?.id ?? NOTHING, row.was ?? "", far(row)],
    words: ({ id, row }) => [
      ...(row.kind === "unmatched" ? [id, "is unmatched"] : [row.left.id, "→", row.right.id, "·", far(row)]),
      ...(row.was === undefined ? [] : ["· was", row.was]),
    ],
  };
}

function listRows(matching, left, right, vertices, was) {
  const changed = new Set(matching.changed);
  const rows = matching.pairs.map(([i, j], k) => {
    const row = { left: left[i], right: right[j], kind: "kept", length: matching.points?.lengths[k] };
    if (changed.has(k)) Object.assign(row, { kind: "changed", was: was.get(row.left.key) });
    row.left.row = row.right.row = row;
    return row;
  });
  for (const vertex of vertices) {
    if (vertex.row) continue;
    vertex.row = { [vertex.isTask ? "right" : "left"]: vertex, kind: "unmatched", was: was.get(vertex.key) };
    rows.push(vertex.row);
  }
  return rows.sort((a, b) => ORDER[a.kind] - ORDER[b.kind]);
}

/** Degrees become metres, true near the middle latitude, which is rounded so that the map holds still. */
export function projection(points) {
  if (points.distance !== "haversine") return ([x, y = 0]) => ({ x, y });
  const all = points.left.concat(points.right ?? []);
  const middle = Math.round(all.reduce((sum, [lat]) => sum + lat, 0) / all.length / 2) * 2;
  const squeeze = Math.max(Math.cos((middle * Math.PI) / 180), 0.02);
  const nearDateLine = all.every(([, lon]) => Math.cos((lon * Math.PI) / 180) < 0);
  const start = nearDateLine ? 0 : -180;
  const wrapped = (lon) => ((lon - start + 720) % 360) + start;
  return ([lat, lon]) => ({ x: wrapped(lon) * squeeze * METRES_PER_DEGREE, y: lat * METRES_PER_DEGREE });
}

export function search(rows, text) {
  const wanted = text.trim().toLowerCase();
  const has = (vertex) => vertex?.id.toLowerCase().includes(wanted);
  return wanted ? rows.filter((row) => has(row.left) || has(row.right)) : rows;
}
