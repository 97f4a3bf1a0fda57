import type { ComponentChild, VNode } from "preact";

/** Shows a row of named figures. A figure that is undefined is left out. */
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
