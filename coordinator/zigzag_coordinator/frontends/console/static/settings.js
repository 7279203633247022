// A bucket's settings: versioning and object lock, and the cards of the others.

import { bucketPath, call, mayConfigure } from "./api.js";
import { fill, h } from "./dom.js";
import { encryptionCard } from "./encryption.js";
import { counted } from "./format.js";
import { lifecycleCard } from "./lifecycle.js";
import { trail } from "./places.js";
import { policyCard } from "./policy.js";
import { quotaCard } from "./quota.js";
import { retentionFields } from "./retention.js";
import { badge, button, checkbox, choice, dialog, facts, field, heading, name } from "./widgets.js";

const VERSIONING = {
  off: ["plain", "What is overwritten or deleted is gone for good."],
  enabled: ["good", "What is overwritten or deleted stays as a version, and can be brought back."],
  suspended: ["warn", "The versions that are there stay. What is written now is gone once overwritten or deleted."],
};
const UNITS = [
  ["days", "Days"],
  ["years", "Years"],
];

export async function settingsView(root, { bucket, signal }) {
  const cards = h("div.stack");
  fill(root, h("header.title", trail(bucket, "Settings")), cards);
  let settings = await call("GET", bucketPath(bucket), { signal });
  const show = () => fill(cards, versioningCard(settings, put), lockCard(settings, put), encryptionCard(settings, put));
  const put = async (route, json) => {
    settings = await call("PUT", `${bucketPath(bucket)}/${route}`, { json });
    show();
  };
  show();
  const lifecycle = lifecycleCard(bucket, () => settings.versioning, signal);
  root.append(quotaCard(bucket, signal), policyCard(settings, signal), lifecycle);
}

const offer = (id, label, action) => mayConfigure() && button("button", { id }, action, label);

function versioningCard({ name: bucket, versioning, object_lock }, put) {
  const [tone, meaning] = VERSIONING[versioning];
  const enabled = versioning !== "enabled";
  const verb = enabled ? "Enable" : "Suspend";
  const outcome = enabled
    ? " will keep every version, and its space, until that is deleted. Versioning can be suspended, but not removed."
    : " keeps the versions that it has. What is written from now on is gone for good once overwritten or deleted.";
  const change = () =>
    dialog({
      title: `${verb} versioning?`,
      body: h("p", h("strong", name(bucket)), outcome),
      verb,
      danger: !enabled,
      submit: () => put("versioning", { enabled }),
    });
  const changer = !object_lock && offer("versioning", `${verb} versioning`, change);
  return h(
    "section.card",
    heading(["Versioning ", badge(versioning, tone)], changer),
    h("p.muted", meaning, object_lock && " With object lock, it can't be suspended."),
  );
}

function lockCard({ name: bucket, object_lock, default_retention: given }, put) {
  const term = given && (given.days ? counted(given.days, "day") : counted(given.years, "year"));
  return h(
    "section.card",
    heading(
      ["Object lock ", object_lock ? badge("enabled", "good") : badge("off")],
      object_lock
        ? offer("lock", "Set default retention", () => setDefault(given, put))
        : offer("lock", "Enable object lock", () => enableLock(bucket, put)),
    ),
    h(
      "div.stack",
      h("p.muted", "A lock keeps a version from being deleted until its time is up."),
      object_lock && facts([["Default retention", given ? `${term} in ${given.mode} mode` : "None"]]),
    ),
  );
}

function enableLock(bucket, put) {
  dialog({
    title: "Enable object lock for good?",
    body: [
      h(
        "p.notice",
        "This can't be undone. ",
        h("strong", name(bucket)),
        " will have object lock and versioning for as long as it exists.",
      ),
      h("p", "Nothing is locked until you set a default retention, or lock a version."),
      checkbox("I understand that this is for good", { required: true }),
    ],
    verb: "Enable",
    danger: true,
    async submit() {
      const { default_retention } = await call("GET", bucketPath(bucket)); // Someone else may have set one meanwhile.
      await put("versioning", { enabled: true });
      await put("object-lock", { default_retention });
    },
  });
}

function setDefault(old, put) {
  const count = h("input", { name: "count", type: "number", required: true, min: 1, value: old?.days ?? old?.years });
  dialog({
    title: "Default retention",
    body: [
      h("p", "Every new version gets it. Only an admin key can shorten, soften or remove it."),
      retentionFields({
        mode: old?.mode,
        term: h("div.pair", field("Length", count), field("Unit", choice("unit", UNITS, old?.years && "years"))),
        warning: "For that long nobody can delete a new version, free its space or delete this bucket",
      }),
    ],
    verb: "Save",
    submit: ({ mode, count, unit }) =>
      put("object-lock", { default_retention: mode ? { mode, [unit]: Number(count) } : null }),
  });
}
