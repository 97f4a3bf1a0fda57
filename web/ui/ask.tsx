import type { ComponentChild } from "preact";
import { view } from "../view.ts";
import { Dialog } from "./dialog.tsx";

export interface Question<Choice extends string> {
  title: string;
  body: ComponentChild;
  /** The label of each button, by the answer that it gives. The last one stands out. */
  choices: Partial<Record<Choice, string>>;
}

/** Asks the user, and resolves to their choice, or to undefined if they cancel. An open dialog is hidden meanwhile, and keeps its state. */
export function ask<Choice extends string>({ title, body, choices }: Question<Choice>): Promise<Choice | undefined> {
  return new Promise((resolve) => {
    const answer = (choice?: Choice): void => {
      resolve(choice);
      if (view.question.value === question) view.question.value = undefined;
    };
    const buttons = Object.entries(choices).filter(([, label]) => label) as [Choice, string][];
    const question = (
      <Dialog key={crypto.randomUUID()} title={title} isQuestion onClose={answer}>
        {typeof body === "string" ? <p>{body}</p> : body}
        <footer>
          <button autofocus onClick={() => answer()}>
            Cancel
          </button>
          {buttons.map(([choice, label], index) => (
            <button key={choice} class={index === buttons.length - 1 ? "primary" : undefined} onClick={() => answer(choice)}>
              {label}
            </button>
          ))}
        </footer>
      </Dialog>
    );
    view.question.value = question;
  });
}
