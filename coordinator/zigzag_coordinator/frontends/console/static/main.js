// The frame of the console, and which view an address shows. A view is a function that fills an element.

import { adminView } from "./admin.js";
import { heldPrefix, session, sessions, signOut } from "./api.js";
import { bucketsView } from "./buckets.js";
import { clusterView } from "./cluster.js";
import { fill, h } from "./dom.js";
import { folderView } from "./folder.js";
import { objectView } from "./object.js";
import { settingsView } from "./settings.js";
import { signInView } from "./sign-in.js";
import { cancelUploads, uploadTray } from "./uploads.js";
import { brand, name, problemSlot, toasts } from "./widgets.js";

const TABS = { cluster: "Cluster", objects: "Objects", admin: "Admin" };

let leaving = new AbortController();

function show(reason) {
  leaving.abort();
  leaving = new AbortController();
  const current = session();
  if (!current) {
    cancelUploads();
    document.title = "Sign in · Zigzag Store";
    return signInView(document.body, reason);
  }
  const [, asked, query] = location.hash.match(/^#\/(\w+)\??(.*)/) ?? [];
  const tabs = current.permission === "admin" ? Object.keys(TABS) : ["objects"];
  const tab = tabs.includes(asked) ? asked : tabs[0];
  const place = withinReach(Object.fromEntries(new URLSearchParams(query)), !asked);
  const main = h("main", { tabindex: -1 });
  const [problem, report] = problemSlot();
  document.title = `${TABS[tab]} · Zigzag Store`;
  fill(document.body, masthead(current, tabs, tab), main, h("div.corner", toasts, uploadTray));
  main.focus();
  scrollTo(0, 0);
  viewOf(tab, place)(main, { ...place, signal: leaving.signal }).catch((error) => {
    main.append(problem);
    report(error);
  });
}

// A key that is held to a prefix can list nothing above it, so those addresses show the prefix.
function withinReach(place, arriving) {
  const [prefix, { buckets }] = [heldPrefix(), session()];
  if (!prefix) return place;
  if (arriving && buckets?.length === 1) return { bucket: buckets[0], prefix };
  return place.prefix?.startsWith(prefix) ? place : { ...place, prefix };
}

function viewOf(tab, { bucket, key, view }) {
  if (tab === "objects" && bucket && view === "settings") return settingsView;
  if (tab === "objects") return bucket ? (key ? objectView : folderView) : bucketsView;
  return tab === "cluster" ? clusterView : adminView;
}

function masthead(current, tabs, tab) {
  const link = (each) => h("a", { href: `#/${each}`, "aria-current": each === tab && "page" }, TABS[each]);
  return h(
    "header.masthead",
    brand(),
    h("nav", { "aria-label": "Views" }, tabs.map(link)),
    h("span.who.mono", name(current.access_key)),
    h("button.quiet", { onclick: signOut }, "Sign out"),
  );
}

addEventListener("hashchange", () => show());
sessions.addEventListener("change", (event) => show(event.detail));
show();
