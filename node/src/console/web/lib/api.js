// The session, and calls to the admin API.
//
// The session's token goes in a header, never in a cookie: browsers share cookies between the ports of a host, and so
// with the S3 listener, where any stored page could make them send it.

import { refresh } from "./dom.js";
import { sentence } from "./format.js";

export const UNREACHABLE = "The node does not answer.";

export const sessionToken = () => localStorage.getItem("session") ?? "";

/** @param {string} token Empty to forget the session. */
export function setSession(token) {
  localStorage.setItem("session", token);
  refresh();
}

export class Failure extends Error {
  /** @param {number} status @param {string} cause @param {string} [code] S3's name for it. */
  constructor(status, cause, code) {
    super(sentence(cause));
    this.status = status;
    this.code = code;
  }
}

/**
 * @template {Operation} O
 * @param {O} operation
 * @param {Asked<O>} request
 * @param {{ node?: number, token?: string, timeoutMillis?: number }} [options] `node` is the one to run it.
 * @returns {Promise<Reply<O>>}
 */
export async function call(operation, request, { node, token = sessionToken(), timeoutMillis = 150_000 } = {}) {
  const response = await fetch(`/api/v1/${operation}${node ? `?node=${node}` : ""}`, {
    method: "POST",
    headers: { "Content-Type": "application/json", Authorization: `Bearer ${token}` },
    body: JSON.stringify(request),
    signal: AbortSignal.timeout(timeoutMillis),
  }).catch(() => Promise.reject(new Failure(0, UNREACHABLE)));
  const reply = await response.json().catch(() => Promise.reject(new Failure(response.status, UNREACHABLE)));
  if (response.ok) return reply;
  if (response.status === 401 && token && token === sessionToken()) setSession("");
  throw new Failure(response.status, reply.error);
}
