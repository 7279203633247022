// What can be done with one object: download, share, delete and undelete.

import { bucketPath, call, objectPath, session } from "./api.js";
import { h } from "./dom.js";
import { needsOwnKey } from "./encryption.js";
import { moment } from "./format.js";
import { button, choice, copyable, dialog, field, icon, name, toast } from "./widgets.js";

const LIFETIMES = [
  [3600, "1 hour"],
  [86400, "1 day"],
  [7 * 86400, "7 days"],
];

// What a delete does, by the bucket's versioning.
const FATES = {
  off: " will be gone for good.",
  enabled: " will be hidden by a delete marker. Its versions stay, and you can undelete it.",
  suspended:
    " will be hidden by a delete marker. Versioning is suspended, so its version “null”, written while " +
    "versioning wasn't enabled, will be gone for good. Any other versions stay.",
};

export function objectActions(bucket, object, { compact = false, versioning, ondelete }) {
  const [key, readable] = [object.key, !needsOwnKey(object)];
  const action = (label, run) => {
    const picture = icon(label.toLowerCase());
    if (!compact) return button("button", {}, run, picture, label);
    return button("button.quiet", { title: label, "aria-label": `${label} ${key}` }, run, picture);
  };
  return [
    readable && action("Download", () => download(bucket, key)),
    readable && action("Share", () => share(bucket, key)),
    session().permission !== "read" && action("Delete", () => remove(bucket, key, versioning, ondelete)),
  ];
}

export function undeleteAction(bucket, key, { compact = false, onundelete }) {
  const run = async () => {
    await call("POST", objectPath(bucket, key, "undelete")).catch((error) => {
      throw error.status === 404 ? new Error(`No version of ${key} is left to bring back.`) : error;
    });
    toast(`${key} is back.`, "good");
    await onundelete();
  };
  if (session().permission === "read") return false;
  if (!compact) return button("button.primary", {}, run, icon("undelete"), "Undelete");
  return button("button", { "aria-label": `Undelete ${key}` }, run, icon("undelete"), "Undelete");
}

async function link(bucket, key, query) {
  const { url, expires } = await call("POST", `${objectPath(bucket, key, "links")}?${new URLSearchParams(query)}`);
  // Behind a proxy that ends TLS, only the browser knows the scheme.
  return { url: url.replace(/^https?:/, location.protocol), expires };
}

// Through a link, so that the browser streams it to the disk.
export async function download(bucket, key, query = {}) {
  const { url } = await link(bucket, key, { ...query, expires_s: 300, attachment: true });
  h("a", { href: url, download: "" }).click();
}

export async function openInTab(bucket, key, query) {
  const { url } = await link(bucket, key, { ...query, expires_s: 300 });
  h("a", { href: url, target: "_blank", rel: "noopener" }).click();
}

function share(bucket, key) {
  dialog({
    title: "Share by link",
    body: [
      h("p", "Anyone with the link can read ", h("strong", name(key)), "."),
      field("Valid for", choice("lifetime", LIFETIMES)),
    ],
    verb: "Make link",
    async submit({ lifetime }) {
      const { url, expires } = await link(bucket, key, { expires_s: lifetime });
      const advice = `It works until ${moment(expires)}, or until your key expires or is revoked.`;
      return [copyable("Link", url), h("p.muted", advice)];
    },
  });
}

function remove(bucket, key, versioning, ondelete) {
  dialog({
    title: "Delete this object?",
    body: h("p", h("strong", name(key)), FATES[versioning] ?? FATES.off),
    verb: "Delete",
    danger: true,
    async submit() {
      if (versioning === "enabled" && (await call("GET", bucketPath(bucket))).versioning !== "enabled") {
        throw new Error("Versioning has been suspended meanwhile, so nothing was deleted. Reload this page.");
      }
      await call("DELETE", objectPath(bucket, key));
      await ondelete();
    },
  });
}
