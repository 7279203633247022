// One object: what is known of it, its versions, where its chunks are, and how each would be rebuilt.

import { objectActions, undeleteAction } from "./actions.js";
import { bucketPath, call, hasVersions, objectPath, session } from "./api.js";
import { fill, h } from "./dom.js";
import { ENCRYPTIONS, ownKeyNotice } from "./encryption.js";
import { counted, number, size } from "./format.js";
import { addressOf, folderOf, trail } from "./places.js";
import { planPicture, roleOf } from "./plan.js";
import { versionPage, versionsCard } from "./versions.js";
import { badge, empty, facts, heading, name, problemSlot, time } from "./widgets.js";

// `after` is the id of the version that ended the page before.
export async function objectView(root, { bucket, key, after, signal }) {
  const title = (kept, ...actions) => h("header.title", trail(bucket, key, kept), h("div.buttons", actions));
  fill(root, title());
  const get = (path) => call("GET", path, { signal });
  const leave = () => location.replace(addressOf({ bucket, prefix: folderOf(key) }));

  const present = async (object, versioning, ondelete, versions) => {
    const query = new URLSearchParams(object.version_id ? { version_id: object.version_id } : {});
    const [{ extents }, cluster] = await Promise.all([
      get(`${objectPath(bucket, key, "layout")}?${query}`),
      session().permission === "admin" ? get("/v1/cluster") : null,
    ]);
    const states = new Map(cluster?.nodes.map((node) => [node.name, node.state]));
    return [
      title({}, objectActions(bucket, object, { versioning, ondelete })),
      ownKeyNotice(object),
      h("section.card", details(object)),
      versions,
      extents.length
        ? chunksCard(extents, states, get)
        : h("section.card", empty("No chunks", "An empty object lives in the catalog alone.")),
    ];
  };
  const unversioned = async () => {
    const { objects } = await get(`${bucketPath(bucket)}/objects?${new URLSearchParams({ prefix: key, limit: 1 })}`);
    if (objects[0]?.key !== key) throw new Error("There is no such object.");
    return present(objects[0], "off", leave);
  };
  const versioned = async (settings) => {
    const page = await versionPage(bucket, key, after, signal);
    const [latest] = (after ? await versionPage(bucket, key, null, signal) : page).versions;
    if (!latest) return [title(), h("section.card", empty("No such object", "It has no versions either."))];
    const versions = versionsCard(settings, key, page, { after, onchange: refresh });
    if (latest.object) return present(latest.object, settings.versioning, refresh, versions);
    return [
      title({ deleted: 1 }, undeleteAction(bucket, key, { onundelete: refresh })),
      h("p.notice", "This object is deleted. A delete marker has hidden it since ", time(latest.modified), "."),
      versions,
    ];
  };
  let newest = 0;
  const refresh = async () => {
    const turn = ++newest; // Replies can overtake each other.
    const settings = await get(bucketPath(bucket));
    const parts = await (hasVersions(settings) ? versioned(settings) : unversioned());
    if (turn === newest) fill(root, parts);
  };
  await refresh();
}

function details(object) {
  return facts([
    ["Size", h("span", { title: counted(object.size, "byte") }, size(object.size))],
    ["Modified", time(object.modified)],
    ["Type", name(object.content_type)],
    ["Encrypted", ENCRYPTIONS[object.encryption] ?? "No"],
    ["CRC-64/NVME", h("span.mono", object.crc64nvme)],
    ...Object.entries(object.metadata).map((pair) => pair.map(name)),
  ]);
}

const kOf = (extent) => extent.chunks.length - extent.parities;

function chunksCard(extents, states, get) {
  const [summary, chunks, picture] = [
    h("p.muted"),
    h("div.chunks", { role: "radiogroup", "aria-label": "Chunks" }),
    h("div.plan"),
  ];
  const [problem, report] = problemSlot();
  let newest = 0;

  const showPlan = async (extent, lost) => {
    const turn = ++newest; // Replies can overtake each other.
    const plan = await get(`/v1/repair-plan?k=${kOf(extent)}&parities=${extent.parities}&lost=${lost}`);
    if (turn === newest) fill(picture, planPicture(plan, extent.chunks));
  };
  const choose = (extent, lost) => showPlan(extent, lost).then(() => report(null), report);
  const showExtent = (extent) => {
    const tile = ({ index, node }) =>
      h(
        "label",
        h("input", { type: "radio", name: "chunk", checked: index === 0, onchange: () => choose(extent, index) }),
        h("small", roleOf(index, kOf(extent), extent.parities)),
        h("strong", node === null ? badge("awaits repair", "warn") : name(node)),
        (states.get(node) ?? "up") !== "up" && badge(states.get(node), "bad"),
      );
    fill(
      summary,
      `${size(extent.length)} of this object lie in segment `,
      h("span.mono", extent.segment),
      `, as ${extent.chunks.length} chunks of ${size(extent.chunks[0].bytes)}. `,
      "Choose one to see how it would be rebuilt.",
    );
    fill(chunks, extent.chunks.map(tile));
    choose(extent, 0);
  };
  const oninput = ({ target }) => target.validity.valid && showExtent(extents[target.valueAsNumber - 1]);
  const picker = h("input", { type: "number", required: true, min: 1, max: extents.length, value: 1, oninput });
  const aside = extents.length > 1 && h("label", "Extent ", picker, ` of ${number(extents.length)}`);
  showExtent(extents[0]);
  return h("section.card", heading("Where its chunks are", aside), summary, chunks, problem, picture);
}
