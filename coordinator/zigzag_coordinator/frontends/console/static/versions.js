// The versions of one object, a page at a time, and what can be done with each.

import { download, openInTab } from "./actions.js";
import { bucketPath, call, objectPath, session } from "./api.js";
import { h } from "./dom.js";
import { needsOwnKey, ownKeyBadge } from "./encryption.js";
import { moment, size } from "./format.js";
import { bypassBox, changeLock, lockBadges, retentionOf } from "./locks.js";
import { addressOf } from "./places.js";
import { badge, button, dialog, empty, heading, icon, name, table, time } from "./widgets.js";

const PAGE = 25;

export function versionPage(bucket, key, after, signal) {
  const query = new URLSearchParams({ key, limit: PAGE, ...(after && { after: key, after_version_id: after }) });
  return call("GET", `${bucketPath(bucket)}/versions?${query}`, { signal });
}

export function versionsCard(settings, key, { versions, next_version_id: next }, { after, onchange }) {
  const [bucket, writes] = [settings.name, session().permission !== "read"];
  const row = (version) => {
    const { version_id, object } = version;
    const readable = object && !needsOwnKey(object);
    const action = (label, run) => {
      const attributes = { id: `${label}-${version_id}`, title: label, "aria-label": `${label} version ${version_id}` };
      return button("button.quiet", attributes, run, icon(label.toLowerCase()));
    };
    return h(
      "tr",
      h("td", h("strong", time(version.modified)), h("small.mono", version_id)),
      h(
        "td",
        h(
          "div.badges",
          version.latest && badge("current", "accent"),
          object ? [lockBadges(object), ownKeyBadge(object)] : badge("delete marker"),
        ),
      ),
      h("td.number", object && size(object.size)),
      h(
        "td.actions",
        readable && action("Open", () => openInTab(bucket, key, { version_id })),
        readable && action("Download", () => download(bucket, key, { version_id })),
        object && writes && settings.object_lock && action("Lock", () => changeLock(bucket, version, onchange)),
        writes && action("Delete", () => remove(bucket, version, onchange)),
      ),
    );
  };
  const page = (label, from) => h("a", { href: addressOf({ bucket, key, ...from }) }, label);
  return h(
    "section.card.flush",
    heading("Versions", "Newest first"),
    versions.length
      ? table("records.versions", ["Version", "State", "Size", ""], versions.map(row))
      : empty("No older versions"),
    Boolean(after || next) &&
      h("footer", after && page("Newest versions"), next && page("Older versions", { after: next })),
  );
}

function remove(bucket, { key, version_id, modified, latest, object }, onchange) {
  const kind = object ? "version" : "delete marker";
  const retention = object && retentionOf(object);
  dialog({
    title: `Delete this ${kind} for good?`,
    body: [
      h(
        "p",
        `The ${kind} of `,
        h("strong", name(key)),
        ` from ${moment(modified)} will be gone for good.`,
        latest && " The one before it, if there is one, becomes current.",
      ),
      object && (retention || object.legal_hold) && h("div.badges", "It is locked:", lockBadges(object)),
      bypassBox(retention),
    ],
    verb: "Delete for good",
    danger: true,
    async submit({ bypass }) {
      const query = new URLSearchParams({ version_id, bypass_governance: Boolean(bypass) });
      await call("DELETE", `${objectPath(bucket, key, "versions")}?${query}`);
      await onchange();
    },
  });
}
