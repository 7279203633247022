// A bucket's quota, and how much of it is used.

import { bucketPath, call, session } from "./api.js";
import { fill, h } from "./dom.js";
import { number, size } from "./format.js";
import { badge, bar, button, choice, dialog, field, heading, problemSlot } from "./widgets.js";

const UNITS = { TiB: 2 ** 40, TB: 1e12, GiB: 2 ** 30, GB: 1e9, MiB: 2 ** 20, MB: 1e6, bytes: 1 }; // Largest first.
const COUNT_PATIENCE_MS = 3600_000; // The reply to a first quota comes when the bucket has been counted.
const MEANING = "A quota refuses the writes that would pass it. Old versions and unfinished uploads count too.";
const COUNTING = "The bucket isn't fully counted yet. If the count was cut off, save the quota again.";

export function quotaCard(bucket, signal) {
  const path = `${bucketPath(bucket)}/quota`;
  const [problem, report] = problemSlot();
  const card = h("section.card", heading("Quota"), problem);
  const save = async (json) => show(await call("PUT", path, { json, timeout: COUNT_PATIENCE_MS }));
  const show = (quota) => {
    const limited = quota.max_bytes !== null || quota.max_objects !== null;
    const changer = button("button", { id: "quota" }, () => edit(quota, save), "Set quota");
    const meters = [
      meter("Size", quota.used_bytes, quota.max_bytes, size),
      meter("Objects", quota.used_objects, quota.max_objects, number),
    ];
    fill(
      card,
      heading(["Quota ", !limited && badge("none")], session().permission === "admin" && changer),
      h(
        "div.stack",
        h("p.muted", MEANING),
        limited && h("div.pair.meters", meters),
        quota.counting && h("p.notice", COUNTING),
      ),
    );
  };
  call("GET", path, { signal }).then(show, report);
  return card;
}

function meter(label, used, most, spell) {
  const share = most ? Math.min(1, used / most) : 1;
  return h(
    "div.field",
    h("h3", label),
    h("p", h("strong", spell(used ?? 0)), most === null ? ", with no limit" : ` of ${spell(most)}`),
    most !== null && bar(share, `${label} used`, share === 1 ? "bad" : share >= 0.9 ? "warn" : "accent"),
  );
}

function edit({ max_bytes, max_objects }, save) {
  // A unit that divides it, so that saving leaves an untouched limit exactly as it is.
  const unit = max_bytes ? Object.keys(UNITS).find((each) => max_bytes % UNITS[each] === 0) : "GiB";
  const amount = max_bytes === null ? null : max_bytes / UNITS[unit];
  const units = Object.keys(UNITS).map((each) => [each, each]);
  dialog({
    title: "Quota",
    body: [
      h(
        "div.pair",
        field("Size limit", h("input", { name: "amount", type: "number", min: 0, step: "any", value: amount })),
        field("Unit", choice("unit", units, unit)),
      ),
      field("Object limit", h("input", { name: "count", type: "number", min: 0, value: max_objects })),
      h("p.muted", "Leave a field empty for no limit. A first quota takes a while in a large bucket, to count it."),
    ],
    verb: "Save",
    submit: ({ amount, unit, count }) =>
      save({
        max_bytes: amount === "" ? null : Math.round(amount * UNITS[unit]),
        max_objects: count === "" ? null : Number(count),
      }),
  });
}
