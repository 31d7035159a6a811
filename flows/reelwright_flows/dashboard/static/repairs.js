// The sheet of repairs. No key decides on a repair whose crops have not been on the screen.

import { complain, find, inTurn, leave, leaving, onKeys, onScreen, post, refresh, select } from "./page.js";
import { followApplying } from "./applying.js";

const sheet = find(".sheet");
const cards = [...sheet.children];
const seen = new Set();
const current = () => document.activeElement.closest("[data-repair]");
const selectCard = (card) => card && select(card.querySelector("a"));
const columns = () => getComputedStyle(sheet).gridTemplateColumns.split(" ").length;
const move = (by) => () => selectCard(current() ? cards[cards.indexOf(current()) + by()] : cards[0]);
const inSight = (card) => card.querySelector("img").naturalWidth > 0 && onScreen(card);
const look = () => cards.filter(inSight).forEach((card) => seen.add(card));

for (const image of sheet.querySelectorAll("img")) {
  image.onerror = async () => (image.alt = (await (await fetch(image.src)).json()).error);
  if (image.complete && !image.naturalWidth) image.onerror();
}
addEventListener("scroll", look);
look();

function decide(chosen, verdict) {
  for (const [film, group] of Map.groupBy(chosen, (card) => JSON.parse(card.dataset.repair).film)) {
    const earlier = group.map((card) => card.dataset.standing);
    const repairs = Object.fromEntries(group.map((card) => JSON.parse(card.dataset.repair)).map(({ id, frame }) => [id, frame]));
    for (const card of group) card.dataset.standing = verdict ?? "waiting";
    inTurn(() =>
      post("/repairs/verdict", { film, repairs, verdict }).catch((error) => {
        group.forEach((card, place) => (card.dataset.standing = earlier[place]));
        throw error;
      }),
    );
  }
  // Decided repairs leave this list, so the next sheet begins that much earlier.
  const next = find("[rel=next]");
  const offset = Number(new URL(location.href).searchParams.get("offset"));
  const staying = cards.filter((card) => card.dataset.standing === sheet.dataset.shows).length;
  if (next) next.href = next.href.replace(/offset=\d+/, `offset=${offset + staying}`);
}

const onCurrent = (verdict) => (event) => {
  const card = current();
  if (!card || event.repeat || leaving()) return;
  if (verdict && !inSight(card)) return selectCard(card);
  decide([card], verdict);
  inTurn(refresh);
};

// A slip of the finger must not accept the next sheet too.
const GLANCE_MILLISECONDS = 700;
const ACCEPTED = "reelwright-sheet-accepted";

function acceptTheRest(event) {
  if (event.repeat || leaving() || sheet.dataset.shows !== "waiting") return;
  look();
  const hasty = Date.now() - sessionStorage.getItem(ACCEPTED) < GLANCE_MILLISECONDS;
  if (hasty || !seen.size) return complain(new Error("These repairs have not been on the screen yet."), true);
  sessionStorage.setItem(ACCEPTED, Date.now());
  decide([...seen].filter((card) => card.dataset.standing === "waiting"), "accepted");
  sessionStorage.removeItem(location.href);
  leave(() => location.reload());
}

addEventListener("click", (event) => {
  const card = event.target.closest("[data-repair]");
  if (event.target.id === "accept") acceptTheRest(event);
  if (!event.target.matches("[data-verdict]") || event.detail > 1) return;
  selectCard(card);
  decide([card], event.target.dataset.verdict || null);
  inTurn(refresh);
});

const [forward, back] = [move(() => 1), move(() => -1)];
onKeys({
  j: forward,
  k: back,
  ArrowRight: forward,
  ArrowLeft: back,
  ArrowDown: move(columns),
  ArrowUp: move(() => -columns()),
  r: onCurrent("rejected"),
  u: onCurrent(null),
  a: acceptTheRest,
});

history.scrollRestoration = "manual";
selectCard(cards.find((card) => card.dataset.repair === sessionStorage.getItem(location.href)) ?? cards[0]);
sheet.addEventListener("focusin", () => sessionStorage.setItem(location.href, current().dataset.repair));
followApplying();
