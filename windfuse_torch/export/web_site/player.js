// Shows a recording before and after cleaning, plays either, and offers the result for saving.

import { $ } from "./controls.js";
import { drawSpectrograms, encodeWav } from "./sound.js";

let versions; // AudioBuffers: before and after.
let playing;

/** Returns seconds as m:ss. */
export const clock = (time) => `${Math.floor(time / 60)}:${String(Math.floor(time % 60)).padStart(2, "0")}`;

/** Replaces what is shown. The position stays if the recording `isSame`. */
export function showResult(name, before, after, isSame) {
  // What can fail comes first, so that Play and Save both stay with the last result.
  const file = encodeWav(after);
  drawSpectrograms([before, after], [...document.querySelectorAll("canvas")]);
  pause();
  versions = [before, after];
  URL.revokeObjectURL($("save").href);
  $("save").href = URL.createObjectURL(file);
  $("save").download = `${name.replace(/\.[^.]*$/, "")}_enhanced.wav`;
  $("position").max = after.duration;
  if (!isSame) $("position").value = 0;
  $("result").hidden = false;
  showPosition();
}

/** Both versions play in step, and the switch only fades between them. */
function play() {
  const context = new AudioContext({ sampleRate: versions[0].sampleRate });
  const start = $("position").valueAsNumber;
  const gains = versions.map((buffer) => {
    const source = new AudioBufferSourceNode(context, { buffer });
    const fader = new GainNode(context, { gain: 0 });
    source.connect(fader).connect(context.destination);
    return { source, gain: fader.gain };
  });
  const began = context.currentTime + 0.05;
  gains.forEach(({ source }) => source.start(began, start));
  const timer = setInterval(() => {
    const position = start + Math.max(0, context.currentTime - began);
    $("position").value = position < versions[0].duration ? position : 0;
    showPosition();
    if (position >= versions[0].duration) pause();
  }, 40);
  playing = { context, timer, gains: gains.map(({ gain }) => gain) };
  $("play").textContent = "Pause";
  fade();
}

function pause() {
  clearInterval(playing?.timer);
  playing?.context.close();
  playing = undefined;
  $("play").textContent = "Play";
}

function fade() {
  const levels = [$("before").checked, $("after").checked].map(Number);
  playing?.gains.forEach((gain, n) => gain.setTargetAtTime(levels[n], playing.context.currentTime, 0.01));
}

function showPosition() {
  const { valueAsNumber: position, max } = $("position");
  $("result").style.setProperty("--played", `${(100 * position) / max}%`);
  $("time").textContent = $("position").ariaValueText = `${clock(position)} / ${clock(max)}`;
}

$("play").onclick = () => (playing ? pause() : play());
$("before").onchange = $("after").onchange = fade;
$("position").oninput = () => {
  showPosition();
  if (!playing) return;
  pause();
  play();
};
