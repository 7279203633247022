// A lifecycle rule in words.

import { h } from "./dom.js";
import { counted } from "./format.js";
import { name } from "./widgets.js";

const lines = (all) => all.filter(Boolean).map((line) => h("li", line));

const quoted = (text) => h("code", name(text));

export function scopeOf({ prefix, tags = {}, larger_than_bytes: above, smaller_than_bytes: below }) {
  const conditions = lines([
    prefix && ["Keys that begin with ", quoted(prefix)],
    ...Object.entries(tags).map(([tag, value]) => ["Tagged ", quoted(tag), " = ", quoted(value)]),
    above != null && `Larger than ${counted(above, "byte")}`,
    below != null && `Smaller than ${counted(below, "byte")}`,
  ]);
  return h("ul", conditions.length ? conditions : h("li", "The whole bucket"));
}

export function effectsOf({ expire_days, expire_date, noncurrent_days, noncurrent_kept, remove_markers, upload_days }) {
  const age = noncurrent_days ? ` after ${counted(noncurrent_days, "day")}` : "";
  const spared = noncurrent_kept ? `, but keeps each object's newest ${noncurrent_kept}` : "";
  const effects = lines([
    expire_days && `Deletes objects after ${counted(expire_days, "day")}`,
    expire_date && `Deletes objects from ${expire_date} (UTC) on`,
    (age || spared) && `Removes noncurrent versions${age}${spared}`,
    remove_markers && "Removes delete markers that hide nothing",
    upload_days && `Aborts unfinished uploads after ${counted(upload_days, "day")}`,
  ]);
  return h("ul", effects.length ? effects : h("li", "Does nothing"));
}
