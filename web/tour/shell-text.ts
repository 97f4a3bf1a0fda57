// Finds a shell's prompts and echoes in a console's output.

/** Control sequences such as colours, and commands such as the one that sets a window's title. */
// oxlint-disable-next-line no-control-regex -- These are what it is to find.
const ESCAPES = /\x1b\[[\d;?]*[a-z]|\x1b\][^\x07\x1b]*(?:\x07|\x1b\\)/gi;
/** Matches a prompt such as "tabvisor:~# ". The kernel may print more text after it. */
const PROMPT = /^\S+[#$] /gm;
/** Matches a prompt of any shape that ends the output, such as "/ # ". */
const FINAL_PROMPT = /^.*[#$] $(?![^])/gm;
/** The part of a prompt that stays the same when the shell changes its directory. */
const STEM = /^[^:\s]+:/;

export function plainText(output: string): string {
  return output.replace(ESCAPES, "");
}

export interface Prompt {
  /** Where the prompt begins, which is where the command's output ends. */
  index: number;
  stem: string | undefined;
}

/**
 * Finds the latest prompt. With the `stem` of an earlier one, it also finds a prompt that follows output with no line break, and is not
 * misled by output such as "C# is a language".
 */
export function findPrompt(text: string, stem: string | undefined): Prompt | undefined {
  if (stem !== undefined) {
    const index = text.lastIndexOf(stem);
    if (index >= 0 && /^(\S*|[~/].*)[#$] /.test(text.slice(index + stem.length))) return { index, stem };
  }
  const match = [...text.matchAll(FINAL_PROMPT)][0] ?? (stem === undefined ? [...text.matchAll(PROMPT)].at(-1) : undefined);
  return match && { index: match.index, stem: STEM.exec(match[0])?.[0] };
}

/** An echo may be broken up by the end of a line, or by a kernel's message. A shell may show "?" for a character that it does not know. */
export function hasEcho(text: string, command: string): boolean {
  const wanted = [...command];
  let found = 0;
  for (const character of text) {
    if (character === wanted[found] || (character === "?" && wanted[found]! > "~")) found++;
  }
  return found === wanted.length;
}
