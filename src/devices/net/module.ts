import * as z from "zod";
import { defineOption, type OptionValues } from "../../base/option.ts";
import { outputPath } from "../../disk/input.ts";
import { MAX_NICS, parseNic, parsePublication, spellNic, spellPublication } from "../../net/spec.ts";
import { defineModule, inFolder } from "../module.ts";
import { smbios } from "../smbios/module.ts";
import { vmbus } from "../vmbus/module.ts";
import { MachineNet, NetPart } from "./api.ts";
import type { Network } from "./device.ts";

export const MAX_PUBLISHED = 256;

export interface NetApi {
  /** The machine's NICs, and connections to the guest through them. */
  readonly net: MachineNet;
}

type Texts = string | readonly string[] | undefined;

/** A list whose items are checked, and brought into their usual spelling, by `tidy`. One item may stand for the list. */
function listOf(limit: number, what: string, tidy: (text: string) => string): z.ZodType<string[], Texts> {
  return z
    .union([z.string().transform((text) => [text]), z.array(z.string())], "must be a string, or a list of strings")
    .default([])
    .refine(({ length }) => length <= limit, `must be at most ${limit} ${what}`)
    .transform((texts) => texts.map(tidy));
}

const options = {
  net: defineOption<Texts, string[]>({
    kind: "list",
    value: "network",
    help: "add a NIC: nat[,host][,allow=ADDRESS], switch:NAME, wisp:URL, fetch or isolated",
    default: "no NIC",
    saved: true,
    atRestore: true,
    schema: listOf(MAX_NICS, "NICs", (text) => spellNic(parseNic(text))),
  }),
  publish: defineOption<Texts, string[]>({
    kind: "list",
    letter: "p",
    value: "ports",
    help: "forward a port of the host to the guest: [ADDRESS:]HOST:GUEST[/udp], at 127.0.0.1 unless an address is given",
    only: "flag",
    atRestore: true,
    schema: listOf(MAX_PUBLISHED, "ports", (text) => spellPublication(parsePublication(text))),
  }),
  pcap: defineOption({
    kind: "text",
    value: "file",
    help: "write the frames of every NIC to this file, for Wireshark",
    only: "flag",
    atRestore: true,
    schema: outputPath.optional(),
  }),
};
export type NetOptions = OptionValues<typeof options>;

/** Every machine has this device, so that a NIC can be added while it runs. A guest sees nothing of it until then. */
export const net = defineModule({
  name: "net",
  code: inFolder<Network>("net"),
  needs: [vmbus],
  after: [smbios],
  joinsOlderMachines: true,
  options,
  part: (owner) => new NetPart(owner),
  api: (owner, part): NetApi => ({ net: new MachineNet(owner, part) }),
});
