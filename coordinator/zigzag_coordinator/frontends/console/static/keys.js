// The access keys: list, make and revoke.

import { call, part, session } from "./api.js";
import { fill, h } from "./dom.js";
import { badge, button, choice, copyable, dialog, field, heading, name, problemSlot, table, time } from "./widgets.js";

const PERMISSIONS = [
  ["write", "Read and write"],
  ["read", "Read only"],
  ["admin", "Admin"],
];

export function keysCard(signal) {
  const [problem, report] = problemSlot();
  const list = h("div");
  const row = (key) =>
    h(
      "tr",
      h("td", h("strong", name(key.name || "Unnamed")), h("small.mono", name(key.access_key))),
      h(
        "td",
        h(
          "div.badges",
          badge(key.permission, key.permission === "admin" ? "accent" : "plain"),
          key.buckets?.join(", ") ?? "all buckets",
          expiry(key),
        ),
        Boolean(key.prefix) && h("small", "Only under ", h("code", name(key.prefix))),
      ),
      h("td.wide", time(key.created)),
      h(
        "td.actions",
        !key.root &&
          button("button", { "aria-label": `Revoke ${key.access_key}` }, () => revoke(key, refresh), "Revoke"),
      ),
    );
  const show = ({ keys }) => {
    report(null);
    fill(list, table("records", ["Key", "May", "Created", ""], keys.map(row)));
  };
  const refresh = () => call("GET", "/v1/keys", { signal }).then(show, report);
  refresh();
  return h(
    "section.card.flush",
    heading(
      "Keys",
      button("button", {}, () => create(refresh), "New key"),
    ),
    problem,
    list,
  );
}

function expiry({ expires }) {
  if (!expires) return null;
  return new Date(expires) <= Date.now() ? badge("expired", "bad") : badge(["expires ", time(expires)]);
}

function create(refresh) {
  dialog({
    title: "New key",
    body: [
      field("What it is for", h("input", { name: "note", maxlength: 128 })),
      field("Permission", choice("permission", PERMISSIONS)),
      field(
        "Buckets",
        h("input", { name: "buckets", autocapitalize: "off" }),
        "With commas between. Leave it empty for all.",
      ),
      field(
        "Prefix",
        h("input", { name: "prefix", autocapitalize: "off", spellcheck: "false" }),
        "It reaches only the objects whose keys begin with this. End a folder's with /.",
      ),
      field("Expires", h("input", { name: "expires", type: "datetime-local" }), "Leave it empty for never."),
    ],
    verb: "Create",
    async submit({ note, permission, buckets, prefix, expires }) {
      const json = { name: note, permission, buckets: buckets.match(/[^\s,]+/g) };
      if (prefix) json.prefix = prefix;
      if (expires) json.expires = new Date(expires).toISOString();
      const key = await call("POST", "/v1/keys", { json });
      refresh();
      return [
        copyable("Access key", key.access_key),
        copyable("Secret key", key.secret_key),
        h("p.notice", "Copy the secret key now. It can't be shown again."),
      ];
    },
  });
}

function revoke(key, refresh) {
  const own = key.access_key === session().access_key;
  dialog({
    title: "Revoke this key?",
    body: h(
      "p",
      h("strong", name(key.name || key.access_key)),
      " stops working, with its sessions and links.",
      own && " You are signed in with it.",
    ),
    verb: "Revoke",
    danger: true,
    async submit() {
      await call("DELETE", `/v1/keys/${part(key.access_key)}`);
      await refresh();
    },
  });
}
