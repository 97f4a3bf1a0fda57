// Turns machine code into text. This file brings iced-x86 along, which is large, so the panel imports it only when it has code to show.

import iced from "iced-x86";

export interface Line {
  readonly address: bigint;
  readonly length: number;
  readonly text: string;
  readonly isCall: boolean;
}

const formatter = Object.assign(new iced.Formatter(iced.FormatterSyntax.Intel), {
  hexPrefix: "0x",
  hexSuffix: "",
  uppercaseHex: false,
  branchLeadingZeros: false,
  showBranchSize: false,
  spaceAfterOperandSeparator: true,
});

/** An instruction that the end of `bytes` cuts short is left out. */
export function disassemble(bytes: Uint8Array, address: bigint, bits: number): Line[] {
  const decoder = Object.assign(new iced.Decoder(bits, bytes, iced.DecoderOptions.None), { ip: address });
  const instruction = new iced.Instruction();
  const lines: Line[] = [];
  while (decoder.canDecode) {
    decoder.decodeOut(instruction);
    if (decoder.lastError === iced.DecoderError.NoMoreBytes) break;
    const { ip, length, mnemonic } = instruction;
    lines.push({ address: ip, length, text: formatter.format(instruction), isCall: mnemonic === iced.Mnemonic.Call });
  }
  instruction.free();
  decoder.free();
  return lines;
}
