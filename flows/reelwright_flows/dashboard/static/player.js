// Plays a shot from its clips. At rest it shows the frame's still, which has every pixel and no coding loss.

import { request } from "./page.js";

// Stepping that pauses for less than this goes on from the clip alone.
const REST_MILLISECONDS = 150;
// High-speed film is shown slowed down to this many frames a second.
const FASTEST_RATE = 60;
const KEPT_CLIPS = 4;

const once = (target, name) => new Promise((resolve) => target.addEventListener(name, resolve, { once: true }));

export class Player {
  playing = false;
  #clips = new Map();
  #video = null;
  #catching = null;
  #move = 0; // rises with each seek, play and pause, so that what an earlier one waited for is dropped

  // `events` has picture(source, frame, kind), about(facts) and message(text).
  constructor(shot, events) {
    this.shot = shot;
    this.events = events;
    this.frame = shot.frame;
  }

  async open() {
    await this.#showStill(() => !this.#move);
    await this.#clip(this.#partOf(this.frame)).ready.catch(() => {}); // pressing play says why
    if (this.shot.upcoming) await request(this.shot.upcoming).then((response) => response.blob(), () => {});
  }

  // While a key is held the frames asked for come faster than they can be shown, so those in between are passed over.
  async seek(frame) {
    const move = this.#halt();
    const from = this.frame;
    this.frame = Math.min(Math.max(frame, this.shot.first), this.shot.first + this.shot.count - 1);
    if (Math.abs(this.frame - from) === 1) this.#prepare(this.frame - from);
    this.#catching ??= this.#catchUp().finally(() => (this.#catching = null));
    await this.#catching;
    await new Promise((resolve) => setTimeout(resolve, REST_MILLISECONDS));
    if (move === this.#move) await this.#showStill(() => move === this.#move);
  }

  #prepare(direction) {
    for (const part of [this.#partOf(this.frame), this.#partOf(this.frame) + direction]) {
      if (part >= 0 && part * this.shot.clipFrames < this.shot.count) this.#clip(part).ready.catch(() => {});
    }
  }

  // Stills stand in for a clip that is still being made.
  async #catchUp() {
    for (let shown = null; shown !== this.frame && !this.playing; ) {
      shown = this.frame;
      const { video } = this.#clips.get(this.#partOf(shown)) ?? {};
      if (!video) await this.#showStill(() => !this.playing);
      else await this.#cue(video).then(() => this.playing || this.events.picture(video, shown, "clip"));
    }
  }

  async play() {
    const move = this.#halt();
    const part = this.#partOf(this.frame);
    const first = this.shot.first + part * this.shot.clipFrames;
    const following = this.#partOf(first + this.shot.clipFrames) * this.shot.clipFrames < this.shot.count ? part + 1 : 0;
    this.playing = true;
    if (!this.#clip(part).video) this.events.message("Making the preview…");
    const video = await this.#clip(part).ready.catch((error) => {
      this.playing = false;
      throw error;
    });
    await this.#cue(video);
    if (move !== this.#move) return;
    this.#clip(following).ready.catch(() => {});
    const draw = () => {
      if (move !== this.#move) return;
      // The video runs on while this draws, so the number and the pixels are taken from one frozen frame.
      const frozen = new VideoFrame(video);
      this.frame = first + Math.floor((frozen.timestamp / 1e6) * this.shot.clipRate + 0.25);
      this.events.picture(frozen, this.frame, "clip");
      frozen.close();
      video.requestVideoFrameCallback(draw);
    };
    video.requestVideoFrameCallback(draw);
    video.onended = () => {
      if (move !== this.#move) return;
      this.frame = this.shot.first + following * this.shot.clipFrames;
      this.play().catch((error) => this.events.message(error.message));
    };
    video.playbackRate = Math.max(Math.min(this.shot.rate, FASTEST_RATE) / this.shot.clipRate, 1 / 16);
    this.#video = video;
    await video.play().catch((error) => {
      if (error.name !== "AbortError") throw error; // paused again before it began
    });
  }

  #halt() {
    this.playing = false;
    this.#video?.pause();
    return ++this.#move;
  }

  #partOf(frame) {
    return Math.floor((frame - this.shot.first) / this.shot.clipFrames);
  }

  #cue(video) {
    video.currentTime = (((this.frame - this.shot.first) % this.shot.clipFrames) + 0.5) / this.shot.clipRate;
    return once(video, "seeked");
  }

  async #showStill(wanted) {
    const { frame } = this;
    const response = await request(`${this.shot.still}&frame=${frame}`);
    const picture = await createImageBitmap(await response.blob());
    this.events.about(new URLSearchParams(response.headers.get("Reelwright-Picture")));
    if (wanted()) this.events.picture(picture, frame, "still");
    picture.close();
  }

  #clip(part) {
    const clip = this.#clips.get(part) ?? {};
    clip.ready ??= this.#load(part).then(
      (video) => (clip.video = video),
      (error) => {
        this.#clips.delete(part);
        throw error;
      },
    );
    this.#clips.delete(part);
    this.#clips.set(part, clip);
    if (this.#clips.size > KEPT_CLIPS) {
      const [[oldest, { ready }]] = this.#clips;
      this.#clips.delete(oldest);
      ready.then((video) => URL.revokeObjectURL(video.src), () => {});
    }
    return clip;
  }

  async #load(part) {
    const blob = await (await request(`${this.shot.clip}&part=${part}`)).blob();
    const video = Object.assign(document.createElement("video"), { muted: true, playsInline: true, preload: "auto" });
    video.src = URL.createObjectURL(blob);
    const { type } = await Promise.race([once(video, "loadeddata"), once(video, "error")]);
    if (type === "error") throw new Error("This browser cannot play H.264. Stepping through the frames still works.");
    return video;
  }
}
