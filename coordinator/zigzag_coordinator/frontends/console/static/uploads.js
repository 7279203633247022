// Uploads. They go on while the user looks at other views, a few at a time, and replace nothing unasked.

import { ApiError, call, objectPath } from "./api.js";
import { fill, h } from "./dom.js";
import { printable, size } from "./format.js";
import { bar, name } from "./widgets.js";

const AT_ONCE = 3; // A browser opens six connections to a host, and the views need some.
const LINGER_MS = 4000;

// Fires "stored" after each upload.
export const uploads = new EventTarget();
export const uploadTray = h("ul.tray", { "aria-label": "Uploads" });

const unfinished = new Set(); // Their abort controllers.
const waiting = [];
let running = 0;

addEventListener("beforeunload", (event) => unfinished.size && event.preventDefault());

export function cancelUploads() {
  for (const controller of unfinished) controller.abort();
  fill(uploadTray);
}

export function upload(bucket, key, file, replace = false) {
  const controller = new AbortController();
  const state = h("div");
  const dismiss = () => {
    controller.abort();
    item.remove();
  };
  const closer = h("button.quiet", { onclick: dismiss }, "Cancel");
  const item = h("li", h("header", h("strong", name(file.name)), closer), state);
  const onprogress = (sent) =>
    fill(state, bar(sent / Math.max(1, file.size), file.name), h("small", `${size(sent)} of ${size(file.size)}`));
  const fail = (error) => {
    const taken = error.status === 412;
    const onclick = () => {
      dismiss();
      upload(bucket, key, file, replace || taken);
    };
    const message = taken ? "An object with this name is already there." : printable(error.message);
    fill(state, h("p", { role: "alert" }, message), h("button", { onclick }, taken ? "Replace" : "Try again"));
  };
  const succeed = () => {
    fill(state, bar(1, file.name, "good"), h("small", { role: "status" }, `Stored ${size(file.size)}`));
    closer.textContent = "Close";
    setTimeout(dismiss, LINGER_MS);
    uploads.dispatchEvent(new Event("stored"));
  };
  onprogress(0);
  uploadTray.append(item);
  unfinished.add(controller);
  waiting.push(async () => {
    await store(bucket, key, replace, { file, onprogress, signal: controller.signal }).then(succeed, fail);
    unfinished.delete(controller);
  });
  work();
}

async function work() {
  if (running === AT_ONCE) return;
  running += 1;
  while (waiting.length) await waiting.shift()();
  running -= 1;
}

async function store(bucket, key, replace, options) {
  const path = objectPath(bucket, key);
  // A browser sends the whole body before it reads a refusal, so ask first.
  if (
    !replace &&
    (await call("HEAD", path, { signal: options.signal }).then(
      () => true,
      () => false,
    ))
  ) {
    throw new ApiError(412);
  }
  await call("PUT", path, { ...options, headers: replace ? {} : { "if-none-match": "*" } });
}
