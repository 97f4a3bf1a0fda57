import type { VNode } from "preact";
import { ConfigError } from "../../src/base/errors.ts";
import type { Machine, NicStatus } from "../../src/index.ts";
import { type Fields, FormDialog, TextField } from "../ui/form-dialog.tsx";
import { NIC_CHOICES_ID, NIC_PLACEHOLDER, NicChoices } from "./nic-fields.tsx";

const BYTES_PER_KILOBIT = 125;

interface NicProps {
  vm: Machine;
  nic: NicStatus;
}

export function AddNicDialog({ vm }: { vm: Machine }): VNode {
  return (
    <FormDialog title="Add a NIC" action="Add" onSubmit={(field) => vm.net.add(field("net"))}>
      <label class="field">
        Network
        <input type="text" name="net" list={NIC_CHOICES_ID} placeholder={NIC_PLACEHOLDER} spellcheck={false} autocapitalize="off" />
      </label>
      <NicChoices />
      <p class="muted">Machines in this site's tabs reach each other if they are on a switch of the same name.</p>
    </FormDialog>
  );
}

export function RemoveNicDialog({ vm, nic: { nic } }: NicProps): VNode {
  return (
    <FormDialog title={`Remove NIC ${nic}`} action="Remove" onSubmit={() => vm.net.remove(nic)}>
      <p>The guest's connections through it will break.</p>
    </FormDialog>
  );
}

/** An empty field is 0. The unit may be typed too. */
function amount(text: string, what: string, most = Infinity): number {
  const value = Number(text.replace(/\s*(%|ms|kbit\/s)$/i, ""));
  if (value >= 0 && value <= most) return value;
  throw new ConfigError(`${what} must be a number${most < Infinity ? ` from 0 to ${most}` : ""}, not "${text}"`);
}

export function NicFaultsDialog({ vm, nic: { nic, faults } }: NicProps): VNode {
  const percent = (share = 0): number | string => Number((share * 100).toPrecision(10)) || "";
  const apply = async (field: Fields): Promise<void> =>
    vm.net.setFaults(nic, {
      loss: amount(field("loss"), "the loss", 100) / 100,
      reorder: amount(field("reorder"), "the reordering", 100) / 100,
      delayMs: amount(field("delay"), "the delay", 60_000),
      bytesPerSecond: amount(field("rate"), "the rate") * BYTES_PER_KILOBIT || undefined,
      dead: field("dead") !== "",
    });
  return (
    <FormDialog title={`Faults of NIC ${nic}`} action="Apply" onSubmit={apply}>
      <div class="row fields">
        <TextField label="Lost frames, in %" name="loss" initial={percent(faults.loss)} placeholder="0" />
        <TextField label="Reordered frames, in %" name="reorder" initial={percent(faults.reorder)} placeholder="0" />
      </div>
      <div class="row fields">
        <TextField label="Delay each way, in ms" name="delay" initial={faults.delayMs || ""} placeholder="0" />
        <TextField
          label="Rate, in kbit/s"
          name="rate"
          initial={(faults.bytesPerSecond ?? 0) / BYTES_PER_KILOBIT || ""}
          placeholder="No limit"
        />
      </div>
      <label class="check">
        <input type="checkbox" name="dead" defaultChecked={faults.dead} />A dead link: nothing gets through, and the guest is not told
      </label>
    </FormDialog>
  );
}
