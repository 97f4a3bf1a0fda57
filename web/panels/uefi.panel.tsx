import "./uefi.css";
import type { VNode } from "preact";
import { ConfigError, type Machine } from "../../src/index.ts";
import { type Demo, DEMO_FIRMWARE, DEMOS, splitDemo, withDemoDisks } from "../demos.ts";
import { download } from "../download.ts";
import { sentence } from "../format.ts";
import { usePolled } from "../hooks.ts";
import { inspect, type Inspected } from "../inspect.ts";
import { session } from "../session.ts";
import { Facts } from "../ui/facts.tsx";
import { view } from "../view.ts";
import type { Panel, PanelProps } from "./registry.ts";
import { EnrolDialog, TemplateDialog } from "./uefi/dialogs.tsx";
import { AllVariables, BootEntries, Keys } from "./uefi/variables.tsx";

type CheckedImage = Inspected<"uefi/nvram/images">[number];

const DEMO_LABELS: Record<Demo, string> = { "secure-boot": "Boot with Secure Boot", "tampered-loader": "With one byte changed" };
const PHASES = { "pre-boot": "Before boot", boot: "Boot time", runtime: "Run time" };

function Image({ image: { name, allowed, reason, hash, signatures }, checked }: { image: CheckedImage; checked: boolean }): VNode {
  // A whole device path is long, so only the file's name is shown.
  const file = name.slice(Math.max(0, name.indexOf("\\")));
  return (
    <li class="card">
      <p class="row">
        <span class={`badge ${allowed ? (checked ? "good" : "") : "bad"}`}>
          {allowed ? (checked ? "Allowed" : "Not checked") : "Refused"}
        </span>
        <b class="mono" title={name}>
          {file}
        </b>
      </p>
      {checked && <p class={allowed ? "" : "problem"}>{sentence(reason)}</p>}
      {signatures.map(({ outcome, chain, reason: why }, index) => (
        <ol key={index} class={`chain ${outcome}`} aria-label={`Signature ${index + 1}, ${outcome}`} title={sentence(why)}>
          {chain.toReversed().map((link, depth) => (
            <li key={depth}>
              {link}{" "}
              {depth === 0 && (
                <span class="muted">
                  · {{ trusted: "in db", revoked: "in dbx", untrusted: "not in db", invalid: "does not match" }[outcome]}
                </span>
              )}
            </li>
          ))}
        </ol>
      ))}
      {hash && (
        <p class="mono muted hash" title="Authenticode SHA-256">
          {hash}
        </p>
      )}
    </li>
  );
}

function ChainOfTrust({ images, shimKeys }: { images: readonly CheckedImage[]; shimKeys?: string }): VNode {
  return (
    <ol class="images" aria-label="Chain of trust">
      {images.length === 0 && <li class="muted">The firmware has loaded nothing in this boot.</li>}
      {images.map((image, index) => (
        <Image key={index} image={image} checked={!image.allowed || image.hash !== undefined} />
      ))}
      {shimKeys && <li class="muted">From here on, shim checks each image itself. Beside db, it trusts: {shimKeys}.</li>}
    </ol>
  );
}

function DemoButtons(): VNode {
  const running = session.vm.value && splitDemo(session.config.value).demo;
  const boot = async (demo: Demo): Promise<unknown> =>
    session.replace(await withDemoDisks(demo, DEMO_FIRMWARE), { title: "Boot the demo", action: "Boot" });
  return (
    <p class="row actions" role="group" aria-label="Secure Boot demos">
      {DEMOS.map((demo) => (
        <button key={demo} aria-pressed={demo === running} onClick={() => void session.attempt(() => boot(demo))}>
          {DEMO_LABELS[demo]}
        </button>
      ))}
    </p>
  );
}

function WithoutUefi(): VNode {
  return (
    <div class="empty">
      <p>
        This machine has no firmware. Drop a disk with an EFI partition on the page to boot it through UEFI, or end this machine and try
        Debian's loaders:
      </p>
      <DemoButtons />
    </div>
  );
}

async function exportStore(vm: Machine): Promise<void> {
  download(new Blob([await vm.nvram.export()]), "variables.nvram");
}

function UefiView({ vm }: PanelProps): VNode | null {
  const state = usePolled(async () => {
    // Only a machine without UEFI refuses to list its variables.
    const variables = await vm.nvram.list().catch((error: unknown) => (error instanceof ConfigError ? null : Promise.reject(error)));
    return variables && ([await inspect(vm, "uefi/nvram"), variables] as const);
  }, [vm]);
  if (!state) return state === null ? <WithoutUefi /> : null;
  const [{ storage, phase, secureBoot, setupMode, images }, variables] = state;
  return (
    <>
      <Facts
        facts={{
          "Secure Boot": secureBoot ? <span class="on">On</span> : "Off",
          Mode: setupMode ? "Setup" : "User",
          Phase: PHASES[phase],
          "Kept in": (
            <div class="storage" title={storage}>
              {storage}
            </div>
          ),
        }}
      />
      {setupMode && <p class="muted">With no PK, nothing is enforced, and the guest may enrol any keys.</p>}
      <p class="row actions">
        <button class="primary" onClick={() => view.showDialog(<EnrolDialog vm={vm} />)}>
          Enrol…
        </button>
        <button onClick={() => view.showDialog(<TemplateDialog vm={vm} />)}>Microsoft's keys…</button>
        <button onClick={() => void session.attempt(() => exportStore(vm))}>Download</button>
      </p>
      <h3>Chain of trust</h3>
      <ChainOfTrust
        images={images}
        shimKeys={secureBoot ? variables.find(({ name, signatures }) => name === "MokListRT" && signatures)?.summary : undefined}
      />
      <h3>Try Debian's loaders</h3>
      <DemoButtons />
      <h3>Boot entries</h3>
      <BootEntries variables={variables} />
      <h3>Keys</h3>
      <Keys variables={variables} />
      <h3>Variables</h3>
      <AllVariables vm={vm} variables={variables} />
    </>
  );
}

export const panel: Panel = {
  id: "uefi",
  title: "UEFI",
  about: "Secure Boot and variables",
  icon: "shield",
  order: 80,
  component: UefiView,
  withoutMachine: DemoButtons,
};
