// A feed's workers and tasks, as a scene like those of scene.js. A row is one task, or an idle worker.

import { NOTHING, seconds } from "./numbers.js";
import { legible, projection } from "./scene.js";

const ORDER = { open: 0, offered: 1, accepted: 2, started: 3, idle: 4 };
const REASONS = {
  no_workers: "no workers",
  other_map: "other map",
  no_skill: "no skill",
  off_shift: "off shift",
  declined: "declined",
  too_far: "too far",
  busy: "all busy",
  other_space: "misplaced",
};
const FILTERS = [["all", "All"], ["open", "Open"], ["offered", "Offered"], ["accepted started", "Under way"]];

export function buildOrders({ workers, tasks, distance, reasons }) {
  const points = (devices) => devices.map(({ point }) => point).filter(Boolean);
  const place = projection({ distance, left: points(workers), right: points(tasks) });
  const vertex = ({ id, point }, isTask) => ({ key: `${+isTask}${id}`, id: legible(id), isTask, ...(point && place(point)) });
  const byKey = new Map(workers.map((worker) => [`0${worker.id}`, vertex(worker, false)]));
  const rows = tasks.map((task) => {
    const right = vertex({ ...task, point: (task.state === "started" && task.to) || task.point }, true);
    const left = task.worker === null ? undefined : byKey.get(`0${task.worker}`) ?? vertex({ id: task.worker }, false);
    const why = task.state === "open" && (REASONS[task.reason] ?? "new");
    const end = task.to ? place(task.to) : right;
    byKey.set(right.key, right);
    return (right.row = { left, right, kind: task.state, state: why || task.state, wait: task.wait, message: reasons[task.reason], end });
  });
  rows.sort((a, b) => ORDER[a.kind] - ORDER[b.kind] || b.wait - a.wait);
  for (const row of rows.toReversed()) { // A held task comes before its worker's next offer, which starts at its end.
    if (row.left?.row) row.from = row.left.row.end;
    else if (row.left) row.left.row = row;
  }
  for (const { id, available } of workers) {
    const left = byKey.get(`0${id}`);
    if (!left.row) rows.push((left.row = { left, kind: "idle", state: available ? "idle" : "unavailable" }));
  }
  const vertices = [...byKey.values()].filter(({ x }) => x !== undefined);
  return {
    look: "orders", twoSided: true, hasPoints: true, inMetres: distance === "haversine", vertices, byKey, rows, removed: [],
    title: "Tasks", filters: FILTERS, headings: ["Worker", "Task", "State", "Waiting"], cells, words,
  };
}

const waited = ({ wait }) => (wait >= 1 ? seconds(Math.floor(wait)) : "");
const cells = (row) => [row.left?.id ?? NOTHING, row.right?.id ?? NOTHING, row.state, waited(row)];

function words({ row }) {
  if (!row.right) return [row.left.id, `is ${row.state}`];
  return row.left ? [row.left.id, "→", row.right.id, "·", row.state] : [row.right.id, "·", row.message ?? "It is new."];
}
