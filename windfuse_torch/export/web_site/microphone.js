// The page's section for the live microphone.

import { $, Settings, say } from "./controls.js";
import { createNode } from "./windfuse.js";

const UNPROCESSED = { echoCancellation: false, noiseSuppression: false, autoGainControl: false };
const REFUSALS = { NotAllowedError: "permission was refused", NotFoundError: "there is none" };
const settings = new Settings($("live-settings"));
let microphone; // Its MediaStream.
let currentContext;

/** Runs `start` or `stop`, with the button locked so that two never overlap. */
async function change(step) {
  if ($("live").ariaBusy) return;
  $("live").ariaBusy = "true";
  try {
    await step();
  } catch (error) {
    stop();
    say($("live-status"), `Cannot use the microphone: ${REFUSALS[error.name] ?? error.message}.`, true);
  }
  $("live").ariaBusy = null;
}

async function start() {
  if (!isSecureContext) throw new Error("the page must come from https or localhost");
  const audio = { ...UNPROCESSED, channelCount: { ideal: 2 } };
  microphone = await navigator.mediaDevices.getUserMedia({ audio });
  const [track] = microphone.getAudioTracks();
  track.onended = () => change(() => Promise.reject(new Error("it was disconnected")));
  settings.startWith(track.getSettings().channelCount ?? 1);
  $("live-settings").hidden = false;
  $("live").textContent = "Stop";
  await connect();
}

/** Plays the cleaned microphone with the chosen settings, in a new context. */
async function connect() {
  currentContext?.close();
  // It takes the device's rate. At any other, Firefox may refuse the microphone (its bug 1674892).
  const context = (currentContext = new AudioContext({ latencyHint: "balanced" }));
  const fail = (error) => {
    if (context === currentContext) say($("live-status"), `Cannot clean it: ${error.message}.`, true);
  };
  try {
    const node = await createNode(context, settings.options());
    if (context !== currentContext) return;
    node.addEventListener("error", (event) => {
      event.preventDefault();
      fail(event.error);
    });
    context.createMediaStreamSource(microphone).connect(node).connect(context.destination);
    const delay = `${Math.round(1000 * node.latency)} ms`;
    const summary = `Listening to ${microphone.getAudioTracks()[0].label}. Cleaning adds ${delay}.`;
    const warnings = settings.warnings();
    say($("live-status"), [summary, ...warnings].join(" "), warnings.length > 0);
  } catch (error) {
    fail(error);
  }
}

function stop() {
  microphone?.getTracks().forEach((track) => track.stop());
  currentContext?.close();
  microphone = currentContext = undefined;
  $("live-settings").hidden = true;
  $("live").textContent = "Clean my microphone";
  say($("live-status"), "");
}

$("live").onclick = () => change(microphone ? stop : start);
$("live-settings").onchange = connect;
