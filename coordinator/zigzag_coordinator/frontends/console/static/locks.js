// The lock of one version: its retention and its legal hold.

import { call, objectPath, session } from "./api.js";
import { h } from "./dom.js";
import { localTime, moment } from "./format.js";
import { retentionFields } from "./retention.js";
import { badge, checkbox, dialog, field, name } from "./widgets.js";

// Null once it has ended.
export const retentionOf = ({ retention }) => (retention && new Date(retention.until) > Date.now() ? retention : null);

export function lockBadges(object) {
  const { retention, legal_hold } = object;
  const running = retentionOf(object);
  return [
    running && badge(`${running.mode} until ${moment(running.until)}`, running.mode === "compliance" ? "bad" : "warn"),
    retention && !running && badge(`${retention.mode} ended ${moment(retention.until)}`),
    legal_hold && badge("legal hold", "warn"),
  ];
}

export const bypassBox = (retention) =>
  retention?.mode === "governance" &&
  session().permission === "admin" &&
  checkbox("Bypass the governance retention", { name: "bypass" });

export function changeLock(bucket, { key, version_id, modified, object }, onchange) {
  const old = retentionOf(object);
  const until = h("input", { type: "datetime-local", step: 1, required: true, value: old && localTime(old.until) });
  const shown = until.value;
  const isChanged = (mode) => mode !== (old?.mode ?? "") || (mode !== "" && until.value !== shown);
  const isStuck = object.legal_hold && session().permission !== "admin";
  dialog({
    title: "Lock this version",
    body: [
      h("p", "The version of ", h("strong", name(key)), ` from ${moment(modified)} can't be deleted while locked.`),
      retentionFields({
        mode: old?.mode,
        term: field("Until", until, "In your time zone."),
        isChanged,
        warning: "Until then nobody can delete this version, shorten its retention or free its space",
      }),
      bypassBox(old),
      checkbox(
        "Legal hold",
        { name: "hold", checked: object.legal_hold, disabled: isStuck },
        "It lasts until an admin key lifts it.",
      ),
    ],
    verb: "Save",
    async submit({ mode, hold, bypass }) {
      // Only what was changed is sent: the field drops a time's milliseconds, which would shorten the retention.
      const json = { bypass_governance: Boolean(bypass) };
      if (isChanged(mode)) {
        json.retention = mode ? { mode, until: until.value === shown ? old.until : new Date(until.value) } : null;
      }
      if (!isStuck && Boolean(hold) !== object.legal_hold) json.legal_hold = Boolean(hold);
      await call("PATCH", `${objectPath(bucket, key, "locks")}?${new URLSearchParams({ version_id })}`, { json });
      await onchange();
    },
  });
}
