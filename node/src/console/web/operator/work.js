// What the cluster does in the background: repair, rebalancing and replication.

import { call } from "../lib/api.js";
import { badge, bar, card, columns, note, paragraph, problem, table } from "../lib/dom.js";
import { count, counted, size, sum } from "../lib/format.js";

/** The most of each kind of work that was left since it was last finished. Progress is shown against it.
 * @type {Map<string, number>} */
const peaks = new Map();

/** @param {string} title @param {number} left @param {string} summary @param {string | false | null} [obstacle] */
function progress(title, left, summary, obstacle) {
  const peak = left && Math.max(peaks.get(title) ?? 0, left);
  peaks.set(title, peak);
  const state = obstacle ? badge("held up", "warn") : left ? badge("running", "good") : badge("idle");
  const details = [left > 0 ? paragraph(summary) : note(summary), left > 0 && bar(peak - left, peak, title)];
  return card(title, state, details, obstacle && note(`Held up: ${obstacle}.`));
}

/** @param {Reply<"repair/status">} upkeep */
function repair({ out_of_place, queued, stuck, obstacle, ranges_moving }) {
  const segments = out_of_place + queued;
  const idle = ranges_moving ? "Looking for data that needs it." : "Nothing awaits repair.";
  const summary = segments ? `${counted(segments, "segment")} left to rebuild or move.` : idle;
  return progress("Repair", segments, summary, obstacle ?? (stuck > 0 && `${count(stuck)} cannot be mended yet`));
}

/** @param {Reply<"replication/status">} flows */
function replication(flows) {
  const [waiting, failed] = [sum(flows, (flow) => flow.waiting), sum(flows, (flow) => flow.failed)];
  const idle = flows.length ? "Nothing waits to be sent." : "No bucket replicates.";
  const summary = waiting ? `${counted(waiting, "version")} left to send.` : idle;
  return progress("Replication", waiting, summary, failed > 0 && `${counted(failed, "version")} failed`);
}

/** @param {Reply<"replication/status">} flows */
function flowTable(flows) {
  return table(
    flows,
    {
      Bucket: (flow) => flow.bucket,
      To: (flow) => flow.destinations.join(", "),
      Waiting: (flow) => `${count(flow.waiting)} (${size(flow.waiting_bytes)})`,
      Behind: (flow) => `${count(flow.lag_seconds)} s`,
      Failed: (flow) => count(flow.failed),
      "Latest problem": (flow) => flow.latest_problem,
    },
    "",
  );
}

async function casualties() {
  const listed = await call("repair/list", { limit: 20 });
  const rows = table(listed, { Bucket: (it) => it.bucket, Key: (it) => it.key, Cause: (it) => it.cause }, "");
  const advice = problem("Bring back the disks that are down, or restore these from another copy.");
  return listed.length > 0 && card("Objects that cannot be mended", null, advice, rows);
}

export async function work() {
  const [upkeep, flows] = await Promise.all([call("repair/status", {}), call("replication/status", {})]);
  const bytes = upkeep.bytes_to_rebalance;
  const rebalancing = progress("Rebalancing", bytes, bytes ? `${size(bytes)} left to move.` : "Nothing needs to move.");
  return [
    columns(repair(upkeep), rebalancing, replication(flows)),
    (upkeep.stuck > 0 || upkeep.obstacle) && (await casualties()),
    flows.length > 0 && card("Replicating buckets", null, flowTable(flows)),
  ];
}
