import { followApplying } from "./applying.js";
import { Marks } from "./marks.js";
import { complain, find, onKeys } from "./page.js";
import { Player } from "./player.js";
import { Screen } from "./screen.js";
import { Verdicts } from "./verdicts.js";

const WIPE_STEP = 0.1;
const PAN_STEP = 0.2;
// Browsers refuse to change the address for every frame.
const ADDRESS_MILLISECONDS = 300;
const REMEMBERED = "reelwright-mask";

const viewer = find("#viewer");

const shot = JSON.parse(viewer.dataset.player);
const marks = new Marks(shot);

const screen = new Screen(find("canvas"), marks, ({ mask, difference, zoom, wipe, compares }) => {
  find("#mask").setAttribute("aria-pressed", mask);
  find("#marks").classList.toggle("all", mask);
  find("#difference").setAttribute("aria-pressed", difference);
  find("#difference").hidden = !compares;
  find("#zoom").textContent = `Zoom ${Number(zoom.toFixed(1))}×`;
  find(".side.before").hidden = !compares || difference || wipe < 0.01;
  find(".side.after").hidden = compares && !difference && wipe > 0.99;
  find(".side.after").textContent = compares && difference ? "Difference × 4" : "After";
  sessionStorage.setItem(REMEMBERED, mask);
});

function message(text) {
  Object.assign(find("#screen-message"), { textContent: text, hidden: !text });
  find("#play").textContent = player.playing ? "Pause" : "Play";
}

let addressing = null;
function keepAddress(delay) {
  const write = () => {
    const address = new URL(location.href);
    address.searchParams.set("frame", player.frame);
    history.replaceState(null, "", address);
    addressing = null;
  };
  if (delay) addressing ??= setTimeout(write, delay);
  else write();
}

const player = new Player(shot, {
  message,
  picture(source, frame, kind) {
    screen.show(source, kind);
    keepAddress(kind === "still" ? 0 : ADDRESS_MILLISECONDS);
    find("#frame").value = frame + shot.firstNumber;
    find("#timecode").value = shot.timecodes?.[frame - shot.first] ?? "";
    find("#seek").value = frame;
    marks.show(kind === "still" ? frame : null).catch(complain);
    viewer.dataset.showing = kind;
    message("");
  },
  about(facts) {
    screen.set({ aspect: Number(facts.get("aspect")), compares: !facts.has("notice") });
    Object.assign(find("#source-notice"), { textContent: facts.get("notice"), hidden: !facts.has("notice") });
  },
});

const attempt = (promise) => promise.catch((error) => message(error.message));
const follow = (selector) => find(selector)?.click();
const seek = (frame) => attempt(player.seek(frame));
// With Shift an arrow moves a zoomed picture.
const arrow = (x, y) => (event) => (event.shiftKey || y ? screen.pan(x * PAN_STEP, y * PAN_STEP) : seek(player.frame + x));

const controls = {
  play: () => (player.playing ? seek(player.frame) : attempt(player.play())),
  back: () => seek(player.frame - 1),
  forward: () => seek(player.frame + 1),
  mask: () => screen.set({ mask: !screen.mask }),
  difference: () => screen.set({ difference: !screen.difference }),
  zoom: () => screen.set({ zoom: screen.zoom >= 8 ? 1 : 2 ** Math.floor(Math.log2(screen.zoom) + 1) }),
};
for (const [id, action] of Object.entries(controls)) find(`#${id}`).onclick = action;
function choose(tool) {
  if (!find("[data-tool]")) return;
  if (tool && player.playing) controls.play();
  marks.choose(tool);
}
for (const button of document.querySelectorAll("[data-tool]")) button.onclick = () => choose(button.dataset.tool);
find("#seek").oninput = (event) => seek(Number(event.target.value));

const verdicts = new Verdicts({
  current: () => viewer,
  seen: () => "showing" in viewer.dataset,
  advance: () => follow(find("[rel=next]") ? "[rel=next]" : "#to-queue"),
});

onKeys({
  " ": controls.play,
  ArrowLeft: arrow(-1, 0),
  ArrowRight: arrow(1, 0),
  ArrowUp: arrow(0, -1),
  ArrowDown: arrow(0, 1),
  Home: () => seek(0),
  End: () => seek(Infinity),
  m: controls.mask,
  d: controls.difference,
  z: controls.zoom,
  p: () => choose("protected"),
  f: () => choose("forced"),
  Escape: () => choose(null),
  b: () => screen.set({ wipe: screen.wipe > 0.99 ? 0 : 1, difference: false }),
  "[": () => screen.set({ wipe: screen.wipe - WIPE_STEP }),
  "]": () => screen.set({ wipe: screen.wipe + WIPE_STEP }),
  j: () => follow("[rel=next]"),
  k: () => follow("[rel=prev]"),
  ...verdicts.keys,
});

screen.set({ mask: sessionStorage.getItem(REMEMBERED) === "true" });
attempt(player.open());
followApplying();
