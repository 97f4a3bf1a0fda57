import type { ComponentChild, VNode } from "preact";

/** A row of figures, by their names. One that is undefined is left out. */
export function Facts({ facts }: { facts: Readonly<Record<string, ComponentChild>> }): VNode {
  return (
    <dl class="facts">
      {Object.entries(facts).map(
        ([name, value]) =>
          value !== undefined && (
            <div key={name}>
              <dt>{name}</dt>
              <dd>{value}</dd>
            </div>
          ),
      )}
    </dl>
  );
}
