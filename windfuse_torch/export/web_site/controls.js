// What the page's two sections share. Text from outside goes only through textContent.

import { KEEP } from "./windfuse.js";

export const $ = (id) => document.getElementById(id);

/** Sets a status line. */
export function say(line, text, isProblem = false) {
  line.textContent = text;
  line.classList.toggle("problem", isProblem);
}

/** The controls for the module's options: what to keep, each channel's role, and combining. */
export class Settings {
  #keep;
  #roles;
  #combine;

  constructor(container) {
    container.append($("settings-template").content.cloneNode(true));
    this.#keep = container.querySelector("[name=keep]");
    this.#roles = container.querySelector(".roles");
    this.#combine = container.querySelector("[name=combine]");
    for (const option of [...this.#keep.options]) {
      if (!KEEP.includes(option.value)) option.remove();
    }
    this.#keep.value = KEEP[0];
    this.#keep.parentElement.hidden = KEEP.length < 2;
    this.#roles.addEventListener("change", () => this.#offerCombining());
  }

  /** What the controls show. Setting it also sets the number of channels. */
  get state() {
    const roles = [...this.#roles.querySelectorAll("select")].map((select) => select.value);
    return { keep: this.#keep.value, roles, combine: this.#combine.checked };
  }

  set state({ keep, roles, combine }) {
    const names = roles.length === 2 ? ["Left", "Right"] : [];
    const labels = roles.map((role, channel) => {
      const label = $("role").content.firstElementChild.cloneNode(true);
      label.querySelector("span").textContent = names[channel] ?? `Channel ${channel + 1}`;
      label.querySelector("select").value = role;
      return label;
    });
    this.#roles.querySelector("div").replaceChildren(...labels);
    this.#roles.hidden = roles.length < 2;
    this.#keep.value = keep;
    this.#combine.checked = combine;
    this.#offerCombining();
  }

  /** Every channel starts as a microphone and is cleaned by itself, so that no talker is lost. */
  startWith(channelCount) {
    this.state = { keep: this.#keep.value, roles: Array(channelCount).fill("microphone"), combine: false };
  }

  /** Returns the channels that have this role. */
  channels(role) {
    const { roles } = this.state;
    return [...roles.keys()].filter((channel) => roles[channel] === role);
  }

  /** Returns the options for `enhance` and `createNode`, or throws what is wrong with them. */
  options() {
    const { keep, combine } = this.state;
    const [contact = null, ...moreContacts] = this.channels("contact");
    if (moreContacts.length) throw new Error("only one channel can be the contact sensor");
    return { microphones: this.channels("microphone"), contact, combine, keep };
  }

  /** Returns a sentence for each setting that cannot take effect. */
  warnings() {
    const lacksSensor = this.#keep.value === "wearer" && !this.channels("contact").length;
    return lacksSensor ? ["No channel is a contact sensor, so all voices are kept."] : [];
  }

  #offerCombining() {
    this.#combine.parentElement.hidden = this.channels("microphone").length < 2;
  }
}
