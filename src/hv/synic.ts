// The interface through which VMBus uses the synthetic interrupt controller (SynIC).

/** The most that one SynIC message carries, in bytes. */
export const MAX_MESSAGE_PAYLOAD = 240;

/** A connection that the guest can post to or signal, until it is closed. */
export interface SynicPort {
  close(): void;
}

/** Receives a copy of what the guest gave to HvPostMessage. The processor waits until it returns. */
export type MessageHandler = (payload: Uint8Array, type: number) => void;

/** The VMM's side of the synthetic interrupt controller: all that VMBus needs of the hypervisor. */
export interface Synic {
  /** Throws if the connection ID already has a message port. */
  addMessagePort(connectionId: number, handler: MessageHandler): SynicPort;
  /**
   * The handler runs some time after HvSignalEvent, once for any number of signals: the guest does not
   * wait for it. Throws if the connection ID already has an event port.
   */
  addEventPort(connectionId: number, handler: () => void): SynicPort;
  /**
   * Queues a message for the SINT's slot. Messages arrive in order, each when the guest has freed the
   * slot. None is dropped, except by a reset. The payload is copied before this returns.
   */
  postMessage(vp: number, sint: number, type: number, payload: Uint8Array): void;
  /** Sets one of the SINT's 2,048 event flags, and interrupts if the flag was clear. */
  signalEvent(vp: number, sint: number, flag: number): void;
}
