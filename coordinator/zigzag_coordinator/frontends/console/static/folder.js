// The objects under one prefix of a bucket, a page at a time.

import { objectActions } from "./actions.js";
import { call, part, session } from "./api.js";
import { fill, h } from "./dom.js";
import { size } from "./format.js";
import { addressOf, trail } from "./places.js";
import { upload, uploads } from "./uploads.js";
import { button, dialog, empty, field, icon, name, problemSlot, table, time } from "./widgets.js";

const PAGE = 200;

export async function folderView(root, { bucket, prefix = "", after = "", signal }) {
  const writes = session().permission !== "read";
  const [problem, report] = problemSlot();
  const list = h("section.card.flush", { hidden: true });
  const send = (files) => [...files].forEach((file) => upload(bucket, prefix + file.name, file));
  fill(root, h("header.title", trail(bucket, prefix), writes && controls(bucket, prefix, send)), problem, list);
  if (writes) acceptDrops(root, send);

  const entry = (kind, place, path) =>
    h(
      "td",
      h("a.entry", { href: addressOf({ bucket, ...place }) }, icon(kind), name(path.slice(prefix.length) || path)),
    );
  const folderRow = (path) => h("tr", entry("folder", { prefix: path }, path), h("td"), h("td.wide"), h("td"));
  const objectRow = (object) =>
    h(
      "tr",
      entry("file", { key: object.key }, object.key),
      h("td.number", size(object.size)),
      h("td.wide", time(object.modified)),
      h("td.actions", objectActions(bucket, object.key, { compact: true, ondelete: refresh })),
    );
  const render = ({ prefixes, objects, next }) => {
    const rows = [...prefixes.map(folderRow), ...objects.map(objectRow)];
    const advice = writes ? "Drop files on this page, or choose Upload." : "This key can read, but not upload.";
    const page = (label, from) => h("a", { href: addressOf({ bucket, prefix, after: from }) }, label);
    fill(
      list,
      rows.length ? table("listing", ["Name", "Size", "Modified", ""], rows) : empty("Nothing here yet", advice),
      Boolean(after || next) && h("footer", after && page("First page", ""), next && page("Next page", next)),
    );
    list.hidden = false;
  };
  let newest = 0;
  const refresh = async () => {
    const turn = ++newest; // Replies can overtake each other.
    const query = new URLSearchParams({ prefix, after, delimiter: "/", limit: PAGE });
    const page = await call("GET", `/v1/buckets/${part(bucket)}/objects?${query}`, { signal });
    if (turn === newest) render(page);
  };
  uploads.addEventListener("stored", () => refresh().then(() => report(null), report), { signal });
  await refresh();
}

function controls(bucket, prefix, send) {
  const onchange = () => {
    send(picker.files);
    picker.value = "";
  };
  const picker = h("input", { type: "file", multiple: true, hidden: true, onchange });
  const newFolder = () =>
    dialog({
      title: "New folder",
      body: field(
        "Name",
        h("input", { name: "folder", required: true }),
        "A folder exists for as long as it has objects.",
      ),
      verb: "Open",
      async submit({ folder }) {
        location.hash = addressOf({ bucket, prefix: `${prefix}${folder.replace(/\/$/, "")}/` });
      },
    });
  const choose = button("button.primary", {}, () => picker.click(), icon("upload"), "Upload");
  return h("div.buttons", picker, button("button", {}, newFolder, "New folder"), choose);
}

function acceptDrops(zone, send) {
  const on = (type, dropping, handle) =>
    zone.addEventListener(type, (event) => {
      if (!event.dataTransfer.types.includes("Files")) return;
      event.preventDefault();
      zone.classList.toggle("dropping", dropping);
      handle?.(event.dataTransfer.files);
    });
  on("dragover", true);
  on("dragleave", false);
  on("drop", false, send);
}
