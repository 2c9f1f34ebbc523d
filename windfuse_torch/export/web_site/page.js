// The page's section for a recording. A result stays until the next one is finished.

import { $, Settings, say } from "./controls.js";
import { decode } from "./decoding.js";
import { clock, showResult } from "./player.js";
import { meanPower } from "./sound.js";
import { KEEP, enhance, load } from "./windfuse.js";

const NOTHING_LEFT = 1e-3; // The output's share of the input's power: -30 dB.
const settings = new Settings($("settings"));
let recording; // The name and the sound of the file that the settings belong to.
let shown; // The `recording` and the `state` of the settings that gave the result on the page.
let job = new AbortController();

function startJob(text) {
  job.abort();
  job = new AbortController();
  $("job").hidden = false;
  $("progress").removeAttribute("value");
  say($("status"), text);
  return job.signal;
}

function endJob(text, isProblem) {
  $("job").hidden = true;
  say($("status"), text, isProblem);
}

/** Ends a job that gave no result, and says whose result is still on the page. */
function abandonJob(text, isProblem) {
  endJob(shown ? `${text} Below is the earlier result, of ${shown.recording.name}.` : text, isProblem);
}

/** Goes back to the recording and the settings of the result on the page. */
function restore() {
  recording = shown?.recording;
  settings.state = shown?.state ?? { ...settings.state, roles: [] };
}

async function open(file) {
  const signal = startJob(`Reading ${file.name}…`);
  recording = undefined;
  settings.startWith(0);
  const decoded = await decode(file).catch(() => null);
  if (signal.aborted) return;
  if (!decoded) {
    const cause = "it is damaged, too long, or no sound that this browser can read. The command “windfuse enhance” reads more";
    restore();
    return abandonJob(`Cannot open ${file.name}: ${file.size ? cause : "it is empty"}.`, true);
  }
  recording = { name: file.name, ...decoded };
  settings.startWith(decoded.sound.numberOfChannels);
  await clean();
}

async function clean() {
  if (!recording) return;
  const { name, sound, losses } = recording;
  const signal = startJob(`Cleaning ${name}…`);
  try {
    const options = settings.options();
    const onProgress = (share) => signal.aborted || ($("progress").value = share);
    const after = await enhance(sound, { ...options, signal, onProgress });
    const before = new AudioBuffer(after);
    options.microphones.forEach((channel, to) => before.copyToChannel(sound.getChannelData(channel), to));
    showResult(name, before, after, recording === shown?.recording);
    shown = { recording, state: settings.state };
    const warnings = [...settings.warnings(), ...losses];
    if (meanPower(after) < NOTHING_LEFT * meanPower(before)) warnings.push(nothingLeft(options.keep));
    const summary = `Cleaned ${name}: ${clock(sound.duration)} at ${sound.sampleRate / 1000}\u00a0kHz.`;
    endJob([summary, ...warnings].join(" "), warnings.length > 0);
  } catch (error) {
    if (!signal.aborted) abandonJob(`Cannot clean ${name}: ${error.message}.`, true);
  }
}

function nothingLeft(keep) {
  const canKeepMore = keep !== "background" && KEEP.includes("background");
  const advice = canKeepMore ? " To remove the wind alone, keep voices and background." : "";
  return `Almost no sound is left.${advice}`;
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
$("settings").onchange = clean;
$("cancel").onclick = () => {
  job.abort();
  restore();
  abandonJob("Cancelled.");
  $("file").focus(); // The button has gone.
};

say($("status"), "");
load().catch((error) => say($("status"), `${error.message}.`, true));
