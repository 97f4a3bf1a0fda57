import type { VNode } from "preact";
import type { MachineOptions } from "../../src/index.ts";

export const NIC_CHOICES_ID = "nic-choices";
export const NIC_PLACEHOLDER = "switch:NAME, fetch, wisp:URL or isolated";
const CHOICES = {
  "switch:lab": "Machines in this site's other tabs",
  fetch: "Web requests, through the browser",
  "wisp:wss://": "TCP and UDP, through a Wisp server",
  isolated: "Only this page can reach the guest",
};

export function NicChoices(): VNode {
  return (
    <datalist id={NIC_CHOICES_ID}>
      {Object.entries(CHOICES).map(([value, label]) => (
        <option key={value} value={value} label={label} />
      ))}
    </datalist>
  );
}

/** The Machine dialog's field for each NIC, and one for a further NIC. A field that is cleared keeps its place. */
export function NicFields({ net = [], onChange }: Pick<MachineOptions, "net"> & { onChange(net: string[]): void }): VNode {
  const texts = [net].flat();
  return (
    <>
      {(texts.at(-1) === "" ? texts : [...texts, ""]).map((text, index) => (
        <label key={index} class="field">
          Network {index + 1}
          <input
            type="text"
            list={NIC_CHOICES_ID}
            spellcheck={false}
            autocapitalize="off"
            placeholder={`None, or ${NIC_PLACEHOLDER}`}
            value={text}
            onInput={(event) => onChange(texts.toSpliced(index, 1, event.currentTarget.value))}
          />
        </label>
      ))}
      <NicChoices />
    </>
  );
}
