import type { VNode } from "preact";
import { useState } from "preact/hooks";
import { oneLine } from "../../../src/base/errors.ts";
import { formatSize } from "../../../src/base/size.ts";
import type { SignatureInfo, VariableInfo } from "../../../src/firmware/nvram/describe.ts";
import { variableId } from "../../../src/firmware/nvram/variable.ts";
import type { Machine } from "../../../src/index.ts";
import { Icon } from "../../ui/icon.tsx";
import { view } from "../../view.ts";
import { DeleteDialog } from "./dialogs.tsx";

interface Props {
  variables: readonly VariableInfo[];
}

const KEY_ORDER = ["PK", "KEK", "db", "dbx"];

export function BootEntries({ variables }: Props): VNode {
  const named = (list: string): string[] => variables.find(({ name, order }) => name === list && order)?.order ?? [];
  const order = named("BootOrder");
  const rank = ({ name }: VariableInfo): number => (order.includes(name) ? order.indexOf(name) : order.length);
  const entries = variables.filter(({ name, bootEntry }) => bootEntry && name.startsWith("Boot")).sort((a, b) => rank(a) - rank(b));
  if (entries.length === 0) return <p class="muted">None. The firmware tries each disk's \EFI\BOOT\BOOTX64.EFI.</p>;
  return (
    <table aria-label="Boot entries">
      <tbody>
        {entries.map(({ name, bootEntry }) => (
          <tr key={name}>
            <th scope="row" class="mono muted">
              {name}
            </th>
            <td class="wraps">
              <b>{bootEntry!.description}</b> {named("BootCurrent").includes(name) && <span class="badge good">This boot</span>}{" "}
              {named("BootNext").includes(name) && <span class="badge">Next</span>}{" "}
              {!bootEntry!.active && <span class="badge">Inactive</span>}{" "}
              {!order.includes(name) && <span class="badge">Not in the order</span>}
              <p class="mono muted small">
                {bootEntry!.path} {bootEntry!.arguments}
              </p>
            </td>
          </tr>
        ))}
      </tbody>
    </table>
  );
}

function SignatureRow({ signature }: { signature: SignatureInfo }): VNode {
  return (
    <li title={`Owner ${signature.owner}`}>
      {"subject" in signature ? (
        <>
          {signature.subject}
          <p class="muted small">
            {signature.issuer === signature.subject ? "Self-signed" : `Issued by ${signature.issuer}`}, until {signature.expires}
          </p>
        </>
      ) : (
        <span class="mono small">
          {signature.type} {signature.value}
        </span>
      )}
    </li>
  );
}

/** A list may have thousands of hashes, so it is drawn only while it is open. */
function KeyList({ variable: { name, summary, timestamp, signatures = [] } }: { variable: VariableInfo }): VNode {
  const [open, setOpen] = useState(false);
  return (
    <details class="wraps" onToggle={(event) => setOpen(event.currentTarget.open)}>
      <summary>
        <b>{name}</b> <span class="muted">{summary}</span>
      </summary>
      {open && (
        <ul>
          {signatures.map((signature, index) => (
            <SignatureRow key={index} signature={signature} />
          ))}
        </ul>
      )}
      {timestamp && <p class="muted small">The latest signed write is dated {timestamp}.</p>}
    </details>
  );
}

export function Keys({ variables }: Props): VNode {
  const rank = ({ name }: VariableInfo): number => (KEY_ORDER.includes(name) ? KEY_ORDER.indexOf(name) : KEY_ORDER.length);
  const lists = variables.filter(({ signatures }) => signatures).sort((a, b) => rank(a) - rank(b));
  if (lists.length === 0) return <p class="muted">None.</p>;
  return (
    <div class="lists">
      {lists.map((variable) => (
        <KeyList key={variableId(variable)} variable={variable} />
      ))}
    </div>
  );
}

export function AllVariables({ vm, variables }: Props & { vm: Machine }): VNode {
  return (
    <table aria-label="Variables">
      <tbody>
        {variables.map((variable) => (
          <tr key={variableId(variable)}>
            <td class="wraps" title={variable.vendor}>
              <b>{oneLine(variable.name)}</b>{" "}
              <span class="muted small">
                {variable.flags} · {formatSize(variable.size)}
              </span>
              <p class="mono muted small">{variable.summary}</p>
            </td>
            <td class="number">
              {variable.flags.startsWith("NV") && (
                <button
                  class="quiet"
                  aria-label={`Delete ${variable.name}`}
                  onClick={() => view.showDialog(<DeleteDialog vm={vm} variable={variable} />)}
                >
                  <Icon name="close" />
                </button>
              )}
            </td>
          </tr>
        ))}
      </tbody>
    </table>
  );
}
