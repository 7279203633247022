// The top of the Objects view: the buckets that the key is for.

import { call, hasVersions, mayConfigure, part } from "./api.js";
import { fill, h } from "./dom.js";
import { addressOf } from "./places.js";
import { badge, button, dialog, empty, field, icon, name, table, time } from "./widgets.js";

export async function bucketsView(root, { signal }) {
  const writes = mayConfigure();
  const list = h("section.card.flush", { hidden: true });
  fill(root, h("header.title", h("h1", "Buckets"), writes && button("button.primary", {}, create, "New bucket")), list);

  const row = (bucket) =>
    h(
      "tr",
      h(
        "td",
        h(
          "a.entry",
          { href: addressOf({ bucket: bucket.name }) },
          icon("bucket"),
          h(
            "span.badges",
            name(bucket.name),
            bucket.public ? badge("public", "warn") : bucket.open && badge("open", "warn"),
            bucket.encrypted && badge("encrypted"),
            bucket.object_lock ? badge("object lock") : bucket.versioning === "enabled" && badge("versioned"),
          ),
        ),
      ),
      h("td.wide", time(bucket.created)),
      h(
        "td.actions",
        writes &&
          button(
            "button.quiet",
            { title: "Delete", "aria-label": `Delete ${bucket.name}` },
            () => remove(bucket, refresh),
            icon("delete"),
          ),
      ),
    );
  const refresh = async () => {
    const { buckets } = await call("GET", "/v1/buckets", { signal });
    const advice = writes
      ? "A bucket holds objects. Make one to start."
      : "This key can use only buckets that others make.";
    fill(
      list,
      buckets.length ? table("listing", ["Name", "Created", ""], buckets.map(row)) : empty("No buckets yet", advice),
    );
    list.hidden = false;
  };
  await refresh();
}

function create() {
  const input = h("input", { name: "bucket", required: true, autocapitalize: "off", spellcheck: "false" });
  dialog({
    title: "New bucket",
    body: field("Name", input, "3 to 63 lower-case letters, digits, dots and hyphens."),
    verb: "Create",
    async submit({ bucket }) {
      await call("PUT", `/v1/buckets/${part(bucket)}`);
      location.hash = addressOf({ bucket });
    },
  });
}

function remove(bucket, refresh) {
  const also = hasVersions(bucket) ? ", even of old versions and delete markers" : "";
  dialog({
    title: "Delete this bucket?",
    body: h("p", h("strong", name(bucket.name)), ` must be empty${also}.`),
    verb: "Delete",
    danger: true,
    async submit() {
      await call("DELETE", `/v1/buckets/${part(bucket.name)}`);
      await refresh();
    },
  });
}
