// The objects under one prefix of a bucket, a page at a time.

import { objectActions, undeleteAction } from "./actions.js";
import { bucketPath, call, hasVersions, session } from "./api.js";
import { fill, h } from "./dom.js";
import { ownKeyBadge } from "./encryption.js";
import { size } from "./format.js";
import { currentPage, pageWithDeleted } from "./listing.js";
import { addressOf, trail } from "./places.js";
import { restoreFolder } from "./restore.js";
import { upload, uploads } from "./uploads.js";
import { badge, button, checkbox, dialog, empty, field, icon, name, problemSlot, table, time } from "./widgets.js";

export async function folderView(root, { bucket, prefix = "", after = "", deleted, signal }) {
  const writes = session().permission !== "read";
  const [problem, report] = problemSlot();
  const [path, tools, list] = [h("div"), h("div.tools"), h("section.card.flush", { hidden: true })];
  const send = (files) => [...files].forEach((file) => upload(bucket, prefix + file.name, file));
  let kept = deleted ? { deleted: 1 } : {}; // What the links to other folders carry along.
  fill(path, trail(bucket, prefix, kept));
  fill(root, h("header.title", path, writes && controls(bucket, prefix, send)), tools, problem, list);
  if (writes) acceptDrops(root, send);
  const settings = await call("GET", bucketPath(bucket), { signal });
  const { versioning } = settings;

  const entry = (kind, place, whole, gone, mark) =>
    h(
      "td",
      h(
        "a.entry",
        { href: addressOf({ bucket, ...place }), "data-deleted": gone },
        icon(kind),
        h("span", name(whole.slice(prefix.length) || whole), gone ? [" ", badge("deleted")] : mark && [" ", mark]),
      ),
    );
  const folderRow = ({ prefix, gone }) =>
    h("tr", entry("folder", { prefix, ...kept }, prefix, gone), h("td"), h("td.wide"), h("td"));
  const objectRow = ({ key, modified, object }) =>
    h(
      "tr",
      entry("file", { key }, key, !object, object && ownKeyBadge(object)),
      h("td.number", object && size(object.size)),
      h("td.wide", time(modified)),
      h(
        "td.actions",
        object
          ? objectActions(bucket, object, { compact: true, versioning, ondelete: refresh })
          : undeleteAction(bucket, key, { compact: true, onundelete: refresh }),
      ),
    );
  const render = ({ folders, files, next }) => {
    const rows = [...folders.map(folderRow), ...files.map(objectRow)];
    const advice = writes ? "Drop files on this page, or choose Upload." : "This key can read, but not upload.";
    const page = (label, from) => h("a", { href: addressOf({ bucket, prefix, after: from, ...kept }) }, label);
    fill(
      list,
      rows.length
        ? table("listing", ["Name", "Size", "Modified", ""], rows)
        : empty(after ? "Nothing more" : "Nothing here yet", advice),
      Boolean(after || next) && h("footer", after && page("First page", ""), next && page("Next page", next)),
    );
    list.hidden = false;
  };
  let newest = 0;
  const refresh = async () => {
    const turn = ++newest; // Replies can overtake each other.
    const read = kept.deleted && hasVersions(settings) ? pageWithDeleted : currentPage;
    const page = await read(bucket, prefix, after, signal);
    if (turn === newest) render(page);
  };
  const update = () => refresh().then(() => report(null), report);
  // Not by going to the new address, which would take the focus from the switch.
  const onchange = ({ target }) => {
    kept = target.checked ? { deleted: 1 } : {};
    history.replaceState(null, "", addressOf({ bucket, prefix, after, ...kept }));
    fill(path, trail(bucket, prefix, kept));
    update();
  };
  const restore = () => restoreFolder(bucket, prefix, { signal, onchange: update });
  fill(
    tools,
    hasVersions(settings) && checkbox("Show deleted", { role: "switch", checked: Boolean(deleted), onchange }),
    writes && versioning === "enabled" && button("button.quiet", {}, restore, "Restore to a time"),
    h("a", { href: addressOf({ bucket, view: "settings" }) }, "Bucket settings"),
  );
  uploads.addEventListener("stored", update, { signal });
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
