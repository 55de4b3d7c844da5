// Live charts of the cluster's S3 traffic, from the differences between readings of each node's counters.

import { call } from "../lib/api.js";
import { card, columns, h, row } from "../lib/dom.js";
import { count, size, sum } from "../lib/format.js";

const SPAN_MILLIS = 120_000;
/** Readings further apart than this come from separate visits to the page. */
const MAX_GAP_MILLIS = 15_000;

/** @typedef {{ at: number, totals: Reply<"traffic"> }} Reading */

/** @type {Map<number, Reading>} */
const latestOfNode = new Map();
/** @type {Record<string, number>[]} */
let samples = [];

/** The node's last reading and a new one, if they can be compared. `null` if it does not answer. @param {number} node */
async function advance(node) {
  const totals = await call("traffic", {}, { node, timeoutMillis: 5000 }).catch(() => null);
  if (!totals) return null;
  const [before, now] = [latestOfNode.get(node), { at: performance.now(), totals }];
  latestOfNode.set(node, now);
  return before && before.totals.requests <= totals.requests && now.at - before.at < MAX_GAP_MILLIS
    ? [{ before, now }]
    : [];
}

/**
 * In milliseconds, taking requests as spread evenly within a bucket. One beyond the last bucket counts as at its end.
 * @param {Reply<"traffic">["latency"]} buckets Each counts those before it too. @param {number} rank
 */
function latencyAt(buckets, rank) {
  let below = { le_seconds: 0, count: 0 };
  if (!rank) return 0;
  for (const bucket of buckets) {
    const fraction = (rank - below.count) / (bucket.count - below.count);
    if (rank <= bucket.count) return 1000 * (below.le_seconds + (bucket.le_seconds - below.le_seconds) * fraction);
    below = bucket;
  }
  return 1000 * below.le_seconds;
}

/** @param {NodeStatus[]} nodes */
async function sample(nodes) {
  const answers = (await Promise.all(nodes.map((node) => advance(node.id)))).filter((answer) => answer !== null);
  if (!answers.length) throw new Error("No node reports its traffic.");
  const steps = answers.flat();
  const at = performance.now();
  samples = at - (samples.at(-1)?.at ?? 0) > MAX_GAP_MILLIS ? [] : samples.filter((each) => at - each.at < SPAN_MILLIS);
  if (!steps.length) return;
  const rate = (/** @type {"requests" | "errors" | "received_bytes" | "sent_bytes"} */ name) =>
    sum(steps, ({ before, now }) =>
      Math.max(0, (1000 * (now.totals[name] - before.totals[name])) / (now.at - before.at)),
    );
  const buckets = steps[0].now.totals.latency.map(({ le_seconds }, index) => {
    const inBucket = (/** @type {Reading} */ reading) => reading.totals.latency[index]?.count ?? 0;
    return { le_seconds, count: sum(steps, ({ before, now }) => inBucket(now) - inBucket(before)) };
  });
  const requests = sum(steps, ({ before, now }) => now.totals.requests - before.totals.requests);
  samples.push({
    at,
    in: rate("received_bytes"),
    out: rate("sent_bytes"),
    all: rate("requests"),
    failed: rate("errors"),
    median: latencyAt(buckets, 0.5 * requests),
    p99: latencyAt(buckets, 0.99 * requests),
  });
}

/** @param {string} name @param {Values} attributes @param {...Element} children */
function svg(name, attributes, ...children) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", name);
  Object.entries(attributes).forEach(([attribute, value]) => element.setAttribute(attribute, value));
  element.append(...children);
  return element;
}

/** @param {string} title @param {string[]} names @param {(value: number) => string} format */
function chart(title, names, format) {
  const [latest, peak] = [samples.at(-1), Math.max(0, ...samples.flatMap((each) => names.map((name) => each[name])))];
  const spanMillis = Math.max(10_000, (latest?.at ?? 0) - (samples[0]?.at ?? 0));
  const xs = samples.map(({ at }) => 100 - (100 * ((latest?.at ?? at) - at)) / spanMillis);
  const series = names.map((name, index) => {
    const points = samples
      .map((each, position) => `${xs[position]},${100 - (100 * each[name]) / (peak || 1)}`)
      .join(" ");
    const area = svg("polygon", { points: `${xs[0] ?? 100},100 ${points} 100,100` });
    return svg("g", { class: `series-${index}` }, area, svg("polyline", { points }));
  });
  const legend = names.map((name, index) =>
    h("span", `legend series-${index}`, h("strong", {}, format(latest?.[name] ?? 0)), ` ${name}`),
  );
  const frame = {
    class: "chart",
    role: "img",
    "aria-label": title,
    viewBox: "0 0 100 100",
    preserveAspectRatio: "none",
  };
  const scale = row(
    h("small", "grow", `Last ${Math.round(spanMillis / 1000)} s`),
    h("small", {}, `Peak ${format(peak)}`),
  );
  return card(title, null, row(legend), svg("svg", frame, ...series.reverse()), scale);
}

/** @param {NodeStatus[]} nodes */
export async function charts(nodes) {
  await sample(nodes.filter((node) => node.state === "up"));
  return columns(
    chart("Throughput", ["in", "out"], (bytes) => `${size(bytes)}/s`),
    chart("Requests", ["all", "failed"], (rate) => `${count(Number(rate.toFixed(rate < 10 ? 1 : 0)))}/s`),
    chart("Latency", ["median", "p99"], (millis) => `${millis.toFixed(millis < 100 ? 1 : 0)} ms`),
  );
}
