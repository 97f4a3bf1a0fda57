// Enter and Escape in a tour. The guest needs them too, so in the console they are the tour's only while nobody is using the guest.
import { focus, isButton, isField } from "../focus.ts";
import { player } from "./player.ts";

/** What the speaker has typed into the console since the scene began. */
let typed: "nothing" | "whole lines" | "part of a line" = "nothing";
player.status.subscribe((status) => {
  if (status === "playing") typed = "nothing";
});

/** Call this for each key that goes to the guest. */
export function noteGuestKey({ key, ctrlKey }: KeyboardEvent): void {
  if (key === "Enter" || (ctrlKey && key === "c")) typed = "whole lines";
  else if (!["Shift", "Control", "Alt", "Meta", "Tab"].includes(key)) typed = "part of a line";
}

function guestNeeds(key: "Enter" | "Escape"): boolean {
  // A program such as an editor has taken over the screen.
  if (focus.terminal?.buffer.active.type === "alternate") return true;
  if (key === "Escape") return typed === "part of a line";
  // A program that the scene has left running may be waiting for Enter.
  return typed !== "nothing" || (!player.question.value && player.scene!.steps.some((step) => "launch" in step));
}

export function tourActionFor({ key, target, altKey, shiftKey, isComposing }: KeyboardEvent): (() => unknown) | undefined {
  if ((key !== "Enter" && key !== "Escape") || altKey || shiftKey || isComposing) return undefined;
  if (focus.isInConsole ? guestNeeds(key) : isField(target as Element)) return undefined;
  if (key === "Escape") return () => player.close();
  if (isButton(target as Element)) return undefined;
  return player.question.value?.answer ?? (() => player.go(player.index.value));
}
