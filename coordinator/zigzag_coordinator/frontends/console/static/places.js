// Addresses within the Objects view, and the trail that leads to one.

import { h } from "./dom.js";
import { name } from "./widgets.js";

export const addressOf = (place) => `#/objects?${new URLSearchParams(place)}`;

export const folderOf = (key) => key.slice(0, key.lastIndexOf("/") + 1);

// `path` is a prefix or a key. `kept` goes into the address of each folder.
export function trail(bucket, path, kept = {}) {
  const steps = [
    ["Buckets", {}],
    [bucket, { bucket, ...kept }],
  ];
  let prefix = "";
  for (const step of path.match(/[^/]*\/|[^/]+/g) ?? []) {
    prefix += step;
    steps.push([step.replace(/(?<=.)\/$/s, ""), { bucket, prefix, ...kept }]);
  }
  const [last] = steps.pop();
  const links = steps.map(([label, place]) => h("a", { href: addressOf(place) }, name(label)));
  return h("div.trail", h("nav", { "aria-label": "Path" }, links), h("h1", name(last)));
}
