import type { ComponentChildren, VNode } from "preact";
import { useState } from "preact/hooks";
import { errorMessage } from "../../../src/base/errors.ts";

interface AddressFormProps {
  label: string;
  button: string;
  /** Gets what the user has typed. If it throws, the error is shown under the field, which keeps its text. */
  onEnter(text: string): unknown;
  /** Whether the field is emptied once its text has been taken. */
  clears?: boolean;
  /** Further controls, which come before the button. */
  children?: ComponentChildren;
}

/** A field for a name, a register or an address. */
export function AddressForm({ label, button, onEnter, clears, children }: AddressFormProps): VNode {
  const [text, setText] = useState("");
  const [problem, setProblem] = useState<string>();
  const onSubmit = (event: Event): void => {
    event.preventDefault();
    try {
      onEnter(text);
      setProblem(undefined);
      if (clears) setText("");
    } catch (error) {
      setProblem(errorMessage(error));
    }
  };
  return (
    <form class="address-form" onSubmit={onSubmit}>
      <input
        class="mono"
        aria-label={label}
        aria-invalid={problem !== undefined}
        placeholder="Name, register or address"
        autocomplete="off"
        autocapitalize="off"
        spellcheck={false}
        value={text}
        onInput={({ currentTarget }) => (setText(currentTarget.value), setProblem(undefined))}
      />
      {children}
      <button>{button}</button>
      {problem && (
        <p class="problem" role="alert">
          {problem}
        </p>
      )}
    </form>
  );
}
