// What a parent sends to a child's APICs and SynICs, and the doorbells by which the child reaches the parent.
import { SINT_COUNT } from "../../../abi/hv-vp.ts";
import { ATTENTION_CHILDREN, ATTENTION_WAKE, EVENT_FLAGS, MESSAGE_QUEUE_DEPTH, SINT_SLOT_SIZE } from "../../../abi/mailbox.ts";
import { VP_EVENT_PAGE } from "../../../abi/nested.ts";
import { u64Number } from "../../../base/wire.ts";
import { FIRST_VECTOR, LAST_VECTOR } from "../../device-interrupts.ts";
import { HypercallError } from "../../hypercalls/call.ts";
import { checkVtl } from "../../hypercalls/calls.ts";
import { PARTITION_SELF } from "../../hypercalls/protocol.ts";
import * as wire from "../protocol.ts";
import { call, type ParentCalls } from "./declare.ts";

const { InterruptType } = wire;
/** The fields of an ICR. */
const COMMAND = { typeShift: 8, logical: 1 << 11, asserted: 1 << 14 };

function invalid(message: string): HypercallError {
  return new HypercallError("invalidParameter", message);
}

function checkSint(sint: number): void {
  if (sint >= SINT_COUNT) throw invalid(`there is no SINT ${sint}`);
}

function checkOwnDoorbell(partition: bigint, type: number = wire.DOORBELL_PORT_TYPE): void {
  if (partition !== PARTITION_SELF) throw new HypercallError("invalidPartitionId", "only the parent can have ports");
  if (type !== wire.DOORBELL_PORT_TYPE) throw invalid("a port must be a doorbell");
}

export const INTERRUPT_CALLS = {
  assertVirtualInterrupt: call({ header: wire.AssertInterruptInput }, (parent, { partition, type, flags, destination, vector, vtl }) => {
    const child = parent.child(partition);
    checkVtl(vtl);
    if (!Object.values<number>(InterruptType).includes(type)) throw invalid(`there is no interrupt of type ${type}`);
    if (vector > LAST_VECTOR || (type <= InterruptType.lowestPriority && vector < FIRST_VECTOR)) throw invalid(`${vector} is not a vector`);
    if (destination >= 2 ** 32) throw invalid("the destination is no APIC's");
    const command = vector | (type << COMMAND.typeShift) | COMMAND.asserted | (flags & wire.INTERRUPT.logical ? COMMAND.logical : 0);
    parent.cpu.interruptChild(child.address, command, destination, (flags & wire.INTERRUPT.levelTriggered) !== 0);
  }),

  // It withdraws an interrupt of a legacy PIC's, and none of those can be asserted.
  clearVirtualInterrupt: call({ header: wire.PartitionInput }, (parent, { partition }) => void parent.child(partition)),

  // The output says whether the flag was clear.
  signalEventDirect: call({ header: wire.SignalDirectInput, output: u64Number }, (parent, input) => {
    const [vp, { sint, flag }] = [parent.vp(input), input];
    checkSint(sint);
    if (flag >= SINT_SLOT_SIZE * 8) throw invalid(`there is no event flag ${flag}`);
    const byte = sint * SINT_SLOT_SIZE + (flag >> 3);
    const before = (vp.mailbox.u8(EVENT_FLAGS + byte) | vp.u8(VP_EVENT_PAGE + byte)) & (1 << (flag & 7));
    vp.synic.signalEvent(sint, flag);
    parent.cpu.callChildAttention(vp.address, ATTENTION_WAKE);
    return Number(!before);
  }),

  postMessageDirect: call({ header: wire.PostDirectInput }, (parent, input) => {
    const [vp, { sint, message }] = [parent.vp(input), input];
    checkSint(sint);
    if (message.type === 0 || message.size > message.payload.length) throw invalid("the message has no type, or is too long");
    if (vp.synic.queuedMessages(sint) === MESSAGE_QUEUE_DEPTH) throw new HypercallError("insufficientBuffers", "too many messages wait");
    vp.synic.postMessage(sint, message.type, message.payload.subarray(0, message.size));
    parent.cpu.callChildAttention(vp.address, ATTENTION_WAKE);
  }),

  createPort: call({ header: wire.CreatePortInput }, (parent, input) => {
    checkOwnDoorbell(input.partition, input.type);
    if (input.vp !== wire.ANY_VP && input.vp >= parent.place.count) {
      throw new HypercallError("invalidVpIndex", `there is no processor ${input.vp}`);
    }
    parent.area.doorbells.create(input, parent.child(input.child));
  }),

  connectPort: call({ header: wire.ConnectPortInput }, (parent, input) => {
    const { doorbells } = parent.area;
    checkOwnDoorbell(input.partition, input.type);
    doorbells.connect(doorbells.get(input.port), parent.heldChild(input.child), input);
  }),

  disconnectPort: call({ header: wire.PortInput }, (parent, { partition, id }) => {
    const child = parent.heldChild(partition);
    const doorbell = parent.area.doorbells.connectionOf(child, id);
    if (!doorbell) throw new HypercallError("invalidConnectionId", `there is no connection ${id}`);
    parent.area.doorbells.disconnect(doorbell, child);
  }),

  deletePort: call({ header: wire.PortInput }, (parent, { partition, id }) => {
    const { area } = parent;
    checkOwnDoorbell(partition);
    const doorbell = area.doorbells.get(id);
    const child = doorbell.trigger && area.children().find((each) => doorbell.isFor(each));
    if (child) area.doorbells.disconnect(doorbell, parent.heldChild(child.id));
    area.doorbells.delete(doorbell);
  }),

  notifyPortRingEmpty: call({ header: wire.RingEmptyInput }, ({ cpu, place }, { sint }) => {
    checkSint(sint);
    cpu.callAttention(place.index, ATTENTION_CHILDREN);
  }),
} satisfies ParentCalls;
