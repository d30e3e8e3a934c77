// The parts of the page that are only text: the feeds, the tiles and the refusals.

import { byId, element, fill, write } from "./dom.js";
import { NOTHING, clock, count, number, percent, seconds } from "./numbers.js";

const FEEDS_LISTED = 100;
const FEEDS_WITHOUT_SEARCH = 8;
const LIVE_STATES = ["open", "offered", "accepted", "started"];

const sum = (counts, states) => states.reduce((total, state) => total + (counts[state] ?? 0), 0);

function writeAll(parent, texts) {
  texts.forEach((text, k) => write(parent.children[k], text));
}

export function showFeeds(feeds, current) {
  const search = byId("feed-search");
  search.hidden = feeds.length <= FEEDS_WITHOUT_SEARCH && !search.value;
  const found = feeds.filter(({ feed }) => feed.toLowerCase().includes(search.value.toLowerCase()));
  const listed = found.slice(0, FEEDS_LISTED);
  write(byId("feed-count"), `· ${listed.length < feeds.length ? `${listed.length} of ` : ""}${number(feeds.length)}`);
  const make = () => element("a", "", element("b", "id"), element("small"));
  fill(byId("feeds"), listed, make, (link, { feed, pairs, rejected, tasks, dispatches }) => {
    link.href = `#${new URLSearchParams({ feed })}`;
    link.title = feed;
    link.setAttribute("aria-current", feed === current);
    const size = dispatches && tasks ? count(sum(tasks, LIVE_STATES), "task") : count(pairs, "pair");
    writeAll(link, [feed, `${size}${rejected ? ` · ${number(rejected)} refused` : ""}`]);
  });
}

export function showFeed(feed, history, ofOrders) {
  const last = history.at(-1);
  const { mode, penalty } = feed.settings;
  const age = last && Math.floor(feed.now - last.at);
  const about = [
    last ? `Stage ${feed.stage}` : "No stage yet",
    penalty === null ? "no penalty set" : `${mode} mode · penalty ${number(penalty)}`,
    feed.fleet?.router?.cells && !feed.fleet.router.failure && "road times",
    last && (age < 2 ? "just now" : `${seconds(age)} ago`),
    feed.window_fill && `${feed.window_fill} in the window`,
    feed.queue_depth > 1 && `${number(feed.queue_depth)} queued`,
  ];
  write(byId("about"), about.filter(Boolean).join(" · "));
  const make = () => element("div", "card", element("dt"), element("dd"), element("dd"));
  fill(byId("tiles"), ofOrders ? tilesOfOrders(feed) : tiles(feed, history), make, writeAll);
  showRouter(feed.fleet?.router ?? {}, feed.settings.speed);
  showRefusals(feed);
}

function showRouter({ failure, off_map }, speed) {
  const straight = `go straight, at ${number(speed)} m/s.`;
  const warnings = [
    failure && `The router failed: ${failure}. Trips that it has not timed ${straight}`,
    off_map && `Off the router's map: ${count(off_map, "position")}. Trips from or to there ${straight}`,
  ];
  write(byId("router"), warnings.filter(Boolean).join(" "));
  byId("router").hidden = !failure && !off_map;
}

function tiles(feed, history) {
  const last = history.at(-1) ?? {};
  const latencies = history.map((stage) => stage.latency).sort((a, b) => a - b);
  const slow = latencies[Math.ceil(0.95 * latencies.length) - 1];
  const cost = feed.settings.objective === "max" ? "Matching profit" : "Matching cost";
  return [
    ["Pairs", number(feed.pairs), `${number(feed.unmatched)} unmatched`],
    ["Changes", number(last.changes), `${number(feed.changes)} in ${count(feed.stages, "stage")}`],
    [cost, number(last.cost), `${feed.pairs ? number(last.cost / feed.pairs) : NOTHING} a pair`],
    ["Latency", seconds(last.latency), `95% within ${seconds(slow)}`],
    ["Total", number(feed.total), besideBound(feed)],
  ];
}

function tilesOfOrders({ tasks, fleet }) {
  const of = (state) => number(sum(tasks, [state]));
  return [
    ["Open tasks", of("open"), `${of("offered")} more are offered`],
    ["Under way", number(sum(tasks, ["accepted", "started"])), `${of("done")} done lately · ${of("cancelled")} cancelled`],
    ["Mean wait", seconds(fleet.waited / fleet.started), `longest now ${seconds(fleet.oldest_wait)}`],
    ["Moved offers", number(fleet.moves), `for ${count(fleet.started, "started task")}`],
    ["Workers", number(fleet.workers), `positions ${seconds(fleet.position_age)} old`],
  ];
}

function besideBound({ total, bound }) {
  if (bound === null) return "no bound";
  const gap = bound ? ` · gap ${percent(Math.abs((total - bound) / bound))}` : "";
  return `bound ${number(bound, 1e6)}${gap}`;
}

function showRefusals({ refusals, rejected }) {
  byId("no-refusals").hidden = refusals.length > 0;
  write(byId("refusal-count"), rejected ? `${number(rejected)} in all` : "");
  const make = () => element("li", "", element("b"), element("span"), element("p"));
  fill(byId("refusals"), refusals, make, (item, { reason, at, stage, message }) => {
    writeAll(item, [reason, `${clock(at)}${stage === null ? "" : ` · stage ${stage}`}`, message]);
  });
}
