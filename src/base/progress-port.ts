// A long call to the VMM sends its progress through a port of its own, on which the owner can cancel the call.

import { transfer } from "comlink";
import { callUser, printFailure } from "./callbacks.ts";

export interface Following<Progress> {
  onProgress?: (progress: Progress) => void;
  signal?: AbortSignal;
}

export interface Reporter<Progress> extends Required<Following<Progress>> {
  /** Waits until the owner has seen every report, and rejects if the owner has cancelled. Call it before a step that cannot be undone. */
  confirm(): Promise<void>;
}

/** The VMM sends this after its last report. The call's reply travels on another port, and may arrive earlier. */
const END = null;
/** The VMM sends this, and the owner sends it back. */
const CONFIRM = "confirm";
const CANCEL = "cancel";

/**
 * Makes a long call from the owner's thread, and resolves after the last report. The signal cancels the call, and so does an `onProgress`
 * that fails. This then rejects with the signal's reason or the callback's error, unless it was too late to cancel.
 */
export async function withProgressPort<Progress, Result>(
  { onProgress, signal }: Following<Progress>,
  call: (port: MessagePort) => Promise<Result>,
): Promise<Result> {
  const { port1, port2 } = new MessageChannel();
  const cancel = (): void => port1.postMessage(CANCEL);
  const printLate = printFailure("onProgress");
  const failures: unknown[] = [];
  let answered = false;
  const fail = (error: unknown): void => {
    if (answered) return printLate(error);
    failures.push(error);
    cancel();
  };
  const ended = new Promise<void>((resolve) => {
    port1.onmessage = ({ data }: MessageEvent<Progress | typeof END | typeof CONFIRM>) => {
      if (data === END) resolve();
      else if (data === CONFIRM) port1.postMessage(CONFIRM);
      else if (failures.length === 0) void callUser(() => onProgress?.(data as Progress), fail);
    };
  });
  signal?.addEventListener("abort", cancel);
  if (signal?.aborted) cancel();
  try {
    const result = await call(transfer(port2, [port2]));
    await ended;
    if (failures.length > 0) printLate(failures[0]);
    return result;
  } catch (error) {
    signal?.throwIfAborted();
    throw failures.length > 0 ? failures[0] : error;
  } finally {
    answered = true;
    signal?.removeEventListener("abort", cancel);
    port1.close();
  }
}

/** Runs `work` in the VMM, and sends its progress to `port`. It is the owner who closes the port. */
export async function reportTo<Progress, Result>(
  port: MessagePort,
  work: (reporter: Reporter<Progress>) => Promise<Result>,
): Promise<Result> {
  const cancel = new AbortController();
  let confirmed: (() => void) | undefined;
  port.onmessage = ({ data }: MessageEvent<string>) => (data === CONFIRM ? confirmed?.() : cancel.abort());
  const confirm = async (): Promise<void> => {
    await new Promise<void>((resolve) => {
      confirmed = resolve;
      port.postMessage(CONFIRM);
    });
    cancel.signal.throwIfAborted();
  };
  try {
    return await work({ onProgress: (progress) => port.postMessage(progress), signal: cancel.signal, confirm });
  } finally {
    port.onmessage = null;
    port.postMessage(END);
  }
}
