// Calls to S3 as a tenant's root, through the admin address, and the XML that they carry.

import { Failure, UNREACHABLE, sessionToken, setSession } from "./api.js";

/** @typedef {{ tenant: string, bucket?: string, key?: string, query?: Values }} Target */

/** @param {Element | null} element @param {string} name */
export const all = (element, name) => [...(element?.getElementsByTagName(name) ?? [])];

/** The text of the first element of that name, or nothing. @param {Element | null} element @param {string} name */
export const text = (element, name) => all(element, name)[0]?.textContent ?? "";

/** @param {string} name @param {...(Node | string | null)} contents */
export function xml(name, ...contents) {
  const element = document.implementation.createDocument(null, name).documentElement;
  element.append(...contents.filter((child) => child !== null));
  return element;
}

/** The whole S3 path is one segment, so that the browser does not tidy away a key such as `..`. @param {Target} _ */
function url({ tenant, bucket = "", key, query = {} }) {
  const path = `/${encodeURIComponent(bucket)}${key === undefined ? "" : `/${encodeURIComponent(key)}`}`;
  return `/s3/${tenant}/${encodeURIComponent(path)}?${new URLSearchParams(query)}`;
}

/** @param {string} body */
async function sha256(body) {
  const digest = await crypto.subtle.digest("SHA-256", new TextEncoder().encode(body));
  return btoa(String.fromCharCode(...new Uint8Array(digest)));
}

/**
 * Gives the finished request. Only XMLHttpRequest tells how far an upload is.
 * @param {string} method
 * @param {Target} target
 * @param {{ body?: Element | string | Blob | null, headers?: Values, onProgress?: (sentBytes: number) => void }} [_]
 */
export async function s3(method, target, { body, headers = {}, onProgress } = {}) {
  const payload = body instanceof Element ? new XMLSerializer().serializeToString(body) : body;
  const [request, token] = [new XMLHttpRequest(), sessionToken()];
  request.open(method, url(target));
  request.setRequestHeader("Authorization", `Bearer ${token}`);
  if (typeof payload === "string") request.setRequestHeader("x-amz-checksum-sha256", await sha256(payload));
  Object.entries(headers).forEach(([name, value]) => request.setRequestHeader(name, value));
  request.upload.onprogress = (event) => onProgress?.(event.loaded);
  await new Promise((resolve) => {
    request.onloadend = resolve;
    request.send(payload);
  });
  if (request.status >= 200 && request.status < 300) return request;
  if (request.status === 401 && token === sessionToken()) setSession("");
  // A reply to HEAD says that it is XML, and is empty.
  const error = (request.responseText && request.responseXML?.documentElement) || null;
  const cause = text(error, "Message") || (request.status ? `The node answered ${request.status}` : UNREACHABLE);
  throw new Failure(request.status, cause, text(error, "Code"));
}

/** Gives the root of the reply. @param {Target} target */
export async function readXml(target) {
  const reply = (await s3("GET", target)).responseXML;
  if (!reply) throw new Error("The reply holds a character that a browser cannot read as XML.");
  return reply.documentElement;
}

/** To catch with: what is not there becomes `null`. @param {unknown} error */
export function ifAbsent(error) {
  if (error instanceof Failure && error.status === 404 && error.code !== "NoSuchBucket") return null;
  throw error;
}
