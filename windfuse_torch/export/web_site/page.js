// The page's controls. Text from outside goes only through textContent.

import { decode, drawSpectrograms, encodeWav } from "./sound.js";
import { createNode, enhance, load } from "./windfuse.js";

const $ = (id) => document.getElementById(id);
const clock = (time) => `${Math.floor(time / 60)}:${String(Math.floor(time % 60)).padStart(2, "0")}`;

function say(line, text, isProblem = false) {
  line.textContent = text;
  line.classList.toggle("problem", isProblem);
}

/** Every channel starts as a microphone and is cleaned as one, so that no talker is lost. */
function showRoles(fieldset, count) {
  const names = count === 2 ? ["Left", "Right"] : [];
  const labels = Array.from({ length: count }, (_, channel) => {
    const label = $("role").content.firstElementChild.cloneNode(true);
    label.firstElementChild.textContent = names[channel] ?? `Channel ${channel + 1}`;
    return label;
  });
  fieldset.querySelector("div").replaceChildren(...labels);
  fieldset.hidden = count < 2;
}

function readRoles(fieldset) {
  const roles = [...fieldset.querySelectorAll("select")].map((select) => select.value);
  const having = (role) => [...roles.keys()].filter((channel) => roles[channel] === role);
  if (having("contact").length > 1) throw new Error("only one channel can be the contact sensor");
  return { microphones: having("microphone"), contact: having("contact")[0] ?? null };
}

// A recording

let recording; // The file's name and sound.
let versions; // Its microphones, before and after.
let job = new AbortController();
let playing;

function startJob(text) {
  job.abort();
  job = new AbortController();
  pause();
  $("result").hidden = true;
  $("progress").hidden = false;
  $("progress").removeAttribute("value");
  say($("status"), text);
  return job.signal;
}

function endJob(text, isProblem) {
  $("progress").hidden = true;
  say($("status"), text, isProblem);
}

async function open(file) {
  const signal = startJob(`Reading ${file.name}…`);
  $("roles").hidden = true;
  const decoded = await decode(file).catch(() => null);
  if (signal.aborted) return;
  if (!decoded) {
    const cause = "it is damaged, too long, or no sound that this browser can read";
    return endJob(`Cannot open ${file.name}: ${file.size ? cause : "it is empty"}.`, true);
  }
  recording = { name: file.name, ...decoded };
  showRoles($("roles"), decoded.sound.numberOfChannels);
  $("position").value = 0;
  await clean();
}

async function clean() {
  const { name, sound, isCutOff } = recording;
  const signal = startJob(`Cleaning ${name}…`);
  try {
    const roles = readRoles($("roles"));
    const onProgress = (share) => ($("progress").value = share);
    const after = await enhance(sound, { ...roles, signal, onProgress });
    const before = new AudioBuffer(after);
    roles.microphones.forEach((channel, to) => before.copyToChannel(sound.getChannelData(channel), to));
    versions = [before, after];
    drawSpectrograms(versions, [...document.querySelectorAll("canvas")]);
    URL.revokeObjectURL($("save").href);
    $("save").href = URL.createObjectURL(encodeWav(after));
    $("save").download = `${name.replace(/\.[^.]*$/, "")}_enhanced.wav`;
    $("position").max = sound.duration;
    $("result").hidden = false;
    showPosition();
    const warning = isCutOff ? " The file is cut off, so its end is missing." : "";
    endJob(`Cleaned ${name}: ${clock(sound.duration)} at ${sound.sampleRate / 1000}\u00a0kHz.${warning}`, isCutOff);
  } catch (error) {
    if (!signal.aborted) endJob(`Cannot clean ${name}: ${error.message}.`, true);
  }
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

$("file").onchange = ({ target }) => {
  if (target.files.length) open(target.files[0]);
  target.value = ""; // So that the same file can be chosen again.
};
document.ondragover = (event) => event.preventDefault();
document.ondrop = (event) => {
  event.preventDefault();
  if (event.dataTransfer.files.length) open(event.dataTransfer.files[0]);
};
$("roles").onchange = clean;
$("play").onclick = () => (playing ? pause() : play());
$("before").onchange = $("after").onchange = fade;
$("position").oninput = () => {
  showPosition();
  if (!playing) return;
  pause();
  play();
};

// The microphone

const UNPROCESSED = { echoCancellation: false, noiseSuppression: false, autoGainControl: false };
const REFUSALS = { NotAllowedError: "permission was refused", NotFoundError: "there is none" };
let microphone;
let liveContext;

/** Runs one of the steps below, with the controls locked so that two never overlap. */
async function changeLive(step) {
  if ($("live").ariaBusy) return;
  $("live").ariaBusy = "true";
  try {
    await step();
  } catch (error) {
    stopLive();
    say($("live-status"), `Cannot use the microphone: ${REFUSALS[error.name] ?? error.message}.`, true);
  }
  $("live").ariaBusy = null;
}

async function startLive() {
  if (!isSecureContext) throw new Error("the page must come from https or localhost");
  const audio = { ...UNPROCESSED, channelCount: { ideal: 2 } };
  microphone = await navigator.mediaDevices.getUserMedia({ audio });
  const [track] = microphone.getAudioTracks();
  track.onended = () => changeLive(() => Promise.reject(new Error("it was disconnected")));
  showRoles($("live-roles"), track.getSettings().channelCount ?? 1);
  $("live").textContent = "Stop";
  await connectLive();
}

async function connectLive() {
  liveContext?.close();
  const context = (liveContext = new AudioContext({ latencyHint: "balanced", sampleRate: 48000 }));
  try {
    const node = await createNode(context, readRoles($("live-roles")));
    if (context !== liveContext) return;
    context.createMediaStreamSource(microphone).connect(node).connect(context.destination);
    const delay = `${Math.round(1000 * node.latency)} ms`;
    say($("live-status"), `Listening to ${microphone.getAudioTracks()[0].label}. Cleaning adds ${delay}.`);
  } catch (error) {
    if (context === liveContext) say($("live-status"), `Cannot clean it: ${error.message}.`, true);
  }
}

function stopLive() {
  microphone?.getTracks().forEach((track) => track.stop());
  liveContext?.close();
  microphone = liveContext = undefined;
  $("live-roles").hidden = true;
  $("live").textContent = "Clean my microphone";
  say($("live-status"), "");
}

$("live").onclick = () => changeLive(microphone ? stopLive : startLive);
$("live-roles").onchange = connectLive;

say($("status"), "");
load().catch((error) => say($("status"), `${error.message}.`, true));
