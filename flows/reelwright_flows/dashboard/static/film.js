import { find, onKeys, steppingKeys } from "./page.js";

const FEWEST_FRAMES = 12;
const DRAG_PIXELS = 6;

function wire(timeline) {
  const { film, start, stop, frames, firstNumber } = JSON.parse(timeline.dataset.span);
  const [pointer, cursor] = [find("#pointer"), find("#cursor")];
  const blocks = [...timeline.querySelectorAll("[data-number]")];
  const length = stop - start;
  let pressed = null;

  const within = (event) => Math.min(Math.max(event.offsetX, 0), pointer.clientWidth);
  // The last pixel stands for the last frame, however many frames a pixel holds.
  const frameAt = (x) => (x >= pointer.clientWidth - 1 ? stop - 1 : start + Math.floor((x / pointer.clientWidth) * length));
  const shotAt = (frame) => blocks.findLast((block) => block.dataset.first <= frame).dataset.number;
  const go = (path, more) => location.assign(`${path}?${new URLSearchParams({ film, ...more })}`);

  function show(middle, wanted) {
    const count = Math.min(Math.max(Math.round(wanted), FEWEST_FRAMES), frames);
    const first = Math.min(Math.max(Math.round(middle - count / 2), 0), frames - count);
    go("/film", { start: first, stop: first + count });
  }

  pointer.onpointerdown = (event) => {
    if (event.button) return;
    pressed = within(event);
    pointer.setPointerCapture(event.pointerId);
  };
  pointer.onpointermove = (event) => {
    const x = within(event);
    cursor.hidden = false;
    cursor.style.left = `${Math.min(x, pressed ?? x)}px`;
    cursor.style.width = `${Math.abs(x - (pressed ?? x))}px`;
    cursor.firstChild.textContent = `shot ${shotAt(frameAt(x))} · frame ${frameAt(x) + firstNumber}`;
  };
  pointer.onpointerup = (event) => {
    if (pressed === null) return;
    const [from, to] = [frameAt(pressed), frameAt(within(event))];
    if (Math.abs(within(event) - pressed) < DRAG_PIXELS) go("/shot", { shot: shotAt(to), frame: to });
    else show((from + to + 1) / 2, Math.abs(to - from) + 1);
    pressed = null;
  };
  pointer.onpointercancel = () => (pressed = null);
  pointer.onpointerleave = () => (cursor.hidden = true);

  const middle = start + length / 2;
  return {
    "+": () => show(middle, length / 3),
    "=": () => show(middle, length / 3),
    "-": () => show(middle, length * 3),
    0: () => go("/film"),
    ArrowLeft: () => show(middle - length / 2, length),
    ArrowRight: () => show(middle + length / 2, length),
  };
}

onKeys({ ...steppingKeys, w: () => find("#worst")?.click(), ...(find("#timeline") && wire(find("#timeline"))) });
