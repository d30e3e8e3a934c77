// Polls the API, and hands what it reads to the parts of the page.

import { Charts } from "./charts.js";
import { byId, write } from "./dom.js";
import { Pairs } from "./pairs.js";
import { showFeed, showFeeds } from "./panels.js";
import { authorization, onToken, showTokenForm } from "./token.js";

const LEAST_WAIT_MS = 500;
const WAIT_PER_WORK = 4; // A large feed or a busy service is asked less often.
const PATIENCE_MS = 15000;

const pairs = new Pairs();
const charts = new Charts();
let feeds = [];
let shown = {}; // The feed on the page: its `name`, its `history`, and a `mark` of its last answer.
let paused = false;
let round = new AbortController();

async function get(path, signal, feed) {
  const query = feed === undefined ? "" : `?${new URLSearchParams({ feed })}`;
  const reply = await fetch(`api/${path}${query}`, { signal, headers: authorization() });
  const body = await reply.json();
  showTokenForm(reply.status === 401);
  if (!reply.ok) throw Object.assign(new Error(body.message), { reason: body.reason });
  return body;
}

function chosenFeed() {
  const named = new URLSearchParams(location.hash.slice(1)).get("feed");
  return named ?? (feeds.find(({ feed }) => feed === shown.name) ?? feeds.find((feed) => feed.dispatches) ?? feeds[0])?.feed;
}

async function refresh(signal) {
  const listing = await get("feeds", signal);
  feeds = listing.feeds;
  const name = chosenFeed();
  showFeeds(feeds, name);
  if (feeds.some(({ feed }) => feed === name)) {
    await refreshFeed(name, signal);
  } else {
    shown = {};
    write(byId("about"), "");
    showPage(name, `${name ? "There is no such feed" : "There are no feeds yet"}. A feed appears with its first stage or report.`);
  }
  showStatus(listing.unready ? `Service: ${listing.unready}` : "Live", listing.unready ? "" : "live");
}

async function refreshFeed(name, signal) {
  const feed = await get("feed", signal, name);
  const mark = JSON.stringify([name, feed.stages, feed.stage, feed.total, feed.settings.objective]);
  if (mark !== shown.mark) {
    const [{ matching }, { history }] = await Promise.all(["matching", "history"].map((path) => get(path, signal, name)));
    const hasStates = feed.tasks && (feed.dispatches || matching?.points === null);
    const fleet = hasStates ? await get("fleet", signal, name) : null;
    if (name !== shown.name) pairs.reset();
    shown = { name, mark, history, hasStates };
    pairs.show({ matching, fleet });
    charts.show(history, feed.settings.objective === "max", hasStates);
  }
  showFeed(feed, shown.history, shown.hasStates && feed.tasks);
  showPage(name, "");
}

function showPage(name, notice) {
  document.title = name ? `${name} · streaming-mpm` : "streaming-mpm";
  write(byId("name"), name ?? "Dashboard");
  write(byId("notice"), notice);
  byId("notice").hidden = !notice;
  byId("feed").hidden = !!notice;
}

function showStatus(text, kind) {
  write(byId("status"), text);
  byId("status").className = kind;
}

/** Starts a round of requests, in place of any that is under way or awaited. */
async function poll() {
  round.abort();
  if (paused || document.hidden) return;
  const { signal } = (round = new AbortController());
  const began = performance.now();
  try {
    await refresh(AbortSignal.any([signal, AbortSignal.timeout(PATIENCE_MS)]));
  } catch (error) {
    if (!signal.aborted) showStatus(error.reason === "bad_token" ? "Locked" : error.reason ? error.message : "No answer from the service", "");
  }
  const wait = Math.max(LEAST_WAIT_MS, WAIT_PER_WORK * (performance.now() - began));
  setTimeout(() => signal.aborted || poll(), Math.min(wait, PATIENCE_MS));
}

function pause(wanted) {
  paused = wanted;
  write(byId("pause"), paused ? "Resume" : "Pause");
  if (paused) showStatus("Paused", "paused");
  poll();
}

byId("pause").onclick = () => pause(!paused);
byId("feed-search").oninput = () => showFeeds(feeds, shown.name);
onToken(poll);
addEventListener("hashchange", () => pause(false));
document.addEventListener("visibilitychange", poll);
poll();
