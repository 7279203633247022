// The native API, and the session that opens it. The secret key is sent once, and never kept.

const STORED = "zigzag-session";
const UNREACHABLE = "The coordinator can't be reached.";
const CUT_SHORT = "The connection broke, or this isn't a file that can be read.";

export class ApiError extends Error {
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

// Fires "change" on signing in and out, in this tab or another. `detail` says why, if the user didn't ask for it.
export const sessions = new EventTarget();
addEventListener("storage", ({ key }) => [STORED, null].includes(key) && changed());

export const session = () => JSON.parse(localStorage.getItem(STORED));

export const heldPrefix = () => session().prefix ?? "";

// Whether the key may make, delete and change buckets.
export const mayConfigure = () => session().permission !== "read" && !heldPrefix();

export async function signIn(accessKey, secretKey) {
  const basic = btoa(String.fromCharCode(...new TextEncoder().encode(`${accessKey}:${secretKey}`)));
  const headers = { authorization: `Basic ${basic}` };
  localStorage.setItem(STORED, JSON.stringify(await call("POST", "/v1/session", { headers })));
  changed();
}

export async function signOut() {
  await call("DELETE", "/v1/session").catch(() => {}); // Without the token, the cookie opens nothing anyway.
  forget();
}

// Resolves to the reply's JSON, or with `raw` to its text. `text` is JSON that is written already. `file` is sent as it
// is, and `onprogress` gets the number of its bytes that have gone.
export function call(method, path, { json, text, file, raw, headers, signal, onprogress, timeout = 30_000 } = {}) {
  return new Promise((resolve, reject) => {
    signal?.throwIfAborted();
    const token = session()?.token;
    const request = new XMLHttpRequest(); // Unlike fetch, it tells how an upload is going.
    const abort = () => request.abort();
    request.open(method, path);
    request.timeout = file ? 0 : timeout;
    request.setRequestHeader("x-zigzag-session", token ?? "none");
    if (json || text) request.setRequestHeader("content-type", "application/json");
    for (const [name, value] of Object.entries(headers ?? {})) request.setRequestHeader(name, value);
    if (onprogress) request.upload.onprogress = (event) => onprogress(event.loaded);
    request.onload = () => {
      const [status, response] = [request.status, parsed(request.responseText)];
      if (status < 300) return resolve(raw ? request.responseText : response);
      if (status === 401 && token && token === session()?.token) forget("Your session has ended. Sign in again.");
      reject(new ApiError(status, response?.message ?? `The coordinator answered with status ${status}.`));
    };
    request.onerror = request.ontimeout = () => reject(new ApiError(0, file ? CUT_SHORT : UNREACHABLE));
    request.onabort = () => reject(signal?.reason ?? new ApiError(0, UNREACHABLE));
    request.onloadend = () => signal?.removeEventListener("abort", abort);
    signal?.addEventListener("abort", abort);
    request.send(file ?? text ?? (json && JSON.stringify(json)));
  });
}

// A name within a path. A browser resolves "." and ".." however they are spelled, and so reaches another route.
export function part(name) {
  if (name === "." || name === "..") {
    throw new ApiError(0, `A browser can't ask for the name "${name}". Use the zigzag command.`);
  }
  return encodeURIComponent(name);
}

export const bucketPath = (bucket) => `/v1/buckets/${part(bucket)}`;

export const objectPath = (bucket, key, route = "objects") => `${bucketPath(bucket)}/${route}/${part(key)}`;

// Takes a bucket's settings.
export const hasVersions = ({ versioning }) => ["enabled", "suspended"].includes(versioning);

// Calls `refresh` every second while the page is visible, until the signal. `report` gets each error, or else null.
export async function poll(signal, refresh, report) {
  for (let first = true; !signal.aborted; first = false) {
    if (first || !document.hidden) await refresh().then(() => report(null), report);
    await new Promise((resolve) => setTimeout(resolve, 1000));
  }
}

function parsed(text) {
  try {
    return JSON.parse(text);
  } catch {
    return null; // It has no body, or is a proxy's page.
  }
}

function forget(reason) {
  localStorage.removeItem(STORED);
  changed(reason);
}

function changed(detail) {
  sessions.dispatchEvent(new CustomEvent("change", { detail }));
}
