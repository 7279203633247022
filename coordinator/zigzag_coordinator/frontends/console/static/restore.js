// Puts a folder back as it was at a time, after a dry run has shown what that would change.

import { bucketPath, call } from "./api.js";
import { fill, h } from "./dom.js";
import { counted, localTime, moment, number } from "./format.js";
import { dialog, field, name, toast } from "./widgets.js";

const NAMED = 5; // Of each kind of change. The others are only counted.
const KINDS = {
  restore: "Put back as they were",
  delete: "Hidden, as they have no version from then",
  lost: "Left as they are, as their version of that time is gone",
};

export function restoreFolder(bucket, prefix, { signal, onchange }) {
  const folder = () => h("strong", name(`${bucket}/${prefix}`));

  // Goes through the folder a page at a time, until the user closes the dialog or leaves the view.
  const run = async (at, dry_run, progress, closed) => {
    const tally = Object.fromEntries(Object.keys(KINDS).map((kind) => [kind, { count: 0, keys: [] }]));
    const options = { signal: AbortSignal.any([signal, closed]) };
    for (let after = ""; ; ) {
      const json = { at, prefix, after, dry_run };
      const page = await call("POST", `${bucketPath(bucket)}/restore`, { json, ...options });
      for (const { key, action } of page.changes) if (++tally[action].count <= NAMED) tally[action].keys.push(key);
      if ((after = page.next) === null) return { tally, reached: page.at };
      fill(progress, "Now at ", name(after));
    }
  };
  const confirm = (at, { tally, reached }) => {
    const progress = h("p.muted.slot", { role: "status" });
    dialog({
      title: "Restore this folder?",
      body: [
        h("p", folder(), ` goes back to ${moment(reached)}`, new Date(reached) > at && ", when it got versioning", "."),
        summary(tally),
        h("p.muted", "No version is removed, so a second restore undoes this. Stop the folder's writers first."),
        progress,
      ],
      verb: "Restore",
      async submit(_, closed) {
        try {
          const done = await run(at, false, progress, closed);
          return [h("p", `The restore changed ${counted(changesIn(done.tally), "object")}.`), summary(done.tally)];
        } catch (error) {
          toast("The restore stopped, and may be partly done. Run it again to finish it.", "bad");
          throw error;
        } finally {
          onchange();
        }
      },
    });
  };
  const progress = h("p.muted.slot", { role: "status" });
  const input = h("input", { name: "time", type: "datetime-local", step: 1, required: true });
  input.value = localTime(Date.now() - 3600_000);
  dialog({
    title: "Restore to a time",
    body: [
      h("p", "Put every object under ", folder(), " back as it was. You see what would change first."),
      field("Time", input, "In your time zone."),
      progress,
    ],
    verb: "Preview",
    async submit({ time }, closed) {
      const at = new Date(time);
      const preview = await run(at, true, progress, closed);
      if (changesIn(preview.tally)) return () => confirm(at, preview);
      return [h("p", "A restore to that time would change nothing."), summary(preview.tally)];
    },
  });
}

const changesIn = (tally) => tally.restore.count + tally.delete.count;

function summary(tally) {
  const section = ([kind, { count, keys }]) =>
    count > 0 &&
    h(
      "div.changes",
      h("strong", `${KINDS[kind]}: ${number(count)}`),
      h(
        "ul",
        keys.map((key) => h("li", name(key))),
        count > keys.length && h("li", `and ${number(count - keys.length)} more`),
      ),
    );
  return Object.entries(tally).map(section);
}
