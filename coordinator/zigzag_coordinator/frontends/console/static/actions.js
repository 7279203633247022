// What can be done with one object: download, share and delete.

import { call, objectPath, session } from "./api.js";
import { h } from "./dom.js";
import { moment } from "./format.js";
import { button, choice, copyable, dialog, field, icon, name } from "./widgets.js";

const LIFETIMES = [
  [3600, "1 hour"],
  [86400, "1 day"],
  [7 * 86400, "7 days"],
];

export function objectActions(bucket, key, { compact = false, ondelete }) {
  const action = (label, run) => {
    const picture = icon(label.toLowerCase());
    if (!compact) return button("button", {}, run, picture, label);
    return button("button.quiet", { title: label, "aria-label": `${label} ${key}` }, run, picture);
  };
  return [
    action("Download", () => download(bucket, key)),
    action("Share", () => share(bucket, key)),
    session().permission !== "read" && action("Delete", () => remove(bucket, key, ondelete)),
  ];
}

async function link(bucket, key, query) {
  const { url, expires } = await call("POST", `${objectPath(bucket, key, "links")}?${new URLSearchParams(query)}`);
  // Behind a proxy that ends TLS, only the browser knows the scheme.
  return { url: url.replace(/^https?:/, location.protocol), expires };
}

// Through a link, so that the browser streams it to the disk.
async function download(bucket, key) {
  const { url } = await link(bucket, key, { expires_s: 300, attachment: true });
  h("a", { href: url, download: "" }).click();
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
      const advice = `It works until ${moment(expires)}, or until your key is revoked.`;
      return [copyable("Link", url), h("p.muted", advice)];
    },
  });
}

function remove(bucket, key, ondelete) {
  dialog({
    title: "Delete this object?",
    body: h("p", h("strong", name(key)), " will be gone for good."),
    verb: "Delete",
    danger: true,
    async submit() {
      await call("DELETE", objectPath(bucket, key));
      await ondelete();
    },
  });
}
