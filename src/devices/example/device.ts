import { GuestError } from "../../base/errors.ts";
import type { InspectNode } from "../../base/inspect.ts";
import { logger } from "../../base/log.ts";
import { decodeState, encodeState } from "../../base/saved-state.ts";
import { struct, u64 } from "../../base/wire.ts";
import type { Channel } from "../../vmbus/channel.ts";
import type { ChannelHandler, VmbusDevice } from "../../vmbus/device.ts";
import { PacketType } from "../../vmbus/protocol.ts";
import { AdderStateSchema } from "./state_pb.ts";
import type { DeviceContext } from "../device.ts";
import { vmbus } from "../vmbus/module.ts";

const log = logger("adder");
const Amount = struct("amount", { value: u64 });

/** The example of docs/adding-a-device.md. It answers each number with the sum so far. */
export class Adder implements VmbusDevice {
  readonly offer = {
    name: "adder",
    classId: "3c1f6a52-8e0d-4b7a-9f44-6d2b0c9e5a17",
    instanceId: "7ab7150e-add0-4c0d-9d15-3f8a6b21c4e0",
  };
  readonly #counts = { requests: 0, badRequests: 0 };

  open(channel: Channel, saved: Uint8Array = new Uint8Array()): ChannelHandler {
    let { total, unanswered } = decodeState(AdderStateSchema, saved);
    const answer = (transactionId: bigint): boolean =>
      channel.send({ type: PacketType.COMPLETION, transactionId, payload: Amount.encode({ value: total }) });
    return {
      poll: () => {
        // No request is read while a reply waits for room, so the guest cannot make replies pile up.
        while (unanswered === undefined || answer(unanswered)) {
          const packet = channel.receive();
          unanswered = packet?.transactionId;
          if (!packet) return;
          total = BigInt.asUintN(64, total + this.#parse(packet.payload));
        }
      },
      save: () => encodeState(AdderStateSchema, { total, unanswered }),
      close() {},
    };
  }

  requests(): number {
    return this.#counts.requests;
  }

  inspect(): InspectNode {
    return { ...this.#counts };
  }

  #parse(payload: Uint8Array): bigint {
    this.#counts.requests++;
    try {
      return Amount.read(payload).value;
    } catch (error) {
      if (!(error instanceof GuestError)) throw error;
      this.#counts.badRequests++;
      log.warn(error.message);
      return 0n;
    }
  }
}

export function create({ need }: DeviceContext): Adder {
  const adder = new Adder();
  need(vmbus).offer(adder);
  return adder;
}
