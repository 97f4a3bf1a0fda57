// Frames as a guest makes them. The offsets and the checksum are spelled out here, so that they also check ours.

export const GUEST_MAC = "00155d010203";
export const ROUTER_MAC = "027476000001";

export const hex = (text: string) => Buffer.from(text.replace(/\s/g, ""), "hex");
const ip = (address: string) => Buffer.from(address.split(".").map(Number));
export const be16 = (...values: number[]) => Buffer.from(values.flatMap((value) => [value >> 8, value]));
export const be32 = (value: number) => be16(value >>> 16, value & 0xffff);

export function checksum(...parts: Uint8Array[]) {
  const bytes = Buffer.concat([...parts, Buffer.alloc(1)]);
  let sum = 0;
  for (let at = 0; at + 1 < bytes.length; at += 2) sum += bytes.readUInt16BE(at);
  while (sum > 0xffff) sum = (sum & 0xffff) + (sum >>> 16);
  return sum ^ 0xffff;
}

export function ipFrame(
  protocol: number,
  target: string,
  payload: Buffer,
  { source = "10.0.2.15", fragment = 0, hops = 64, to = ROUTER_MAC } = {},
) {
  const header = Buffer.concat([be16(0x4500, 20 + payload.length, 7, fragment, hops * 256 + protocol, 0), ip(source), ip(target)]);
  header.writeUInt16BE(checksum(header), 10);
  return Buffer.concat([hex(`${to}${GUEST_MAC}0800`), header, payload]);
}

/** The pseudo-header of an untagged IPv4 or IPv6 frame's TCP or UDP part. */
export function pseudoHeader(frame: Buffer, length?: number) {
  const isV4 = frame[14] >> 4 === 4;
  return Buffer.concat([
    isV4 ? frame.subarray(26, 34) : frame.subarray(22, 54),
    be16(frame[isV4 ? 23 : 20], length ?? frame.length - (isV4 ? 34 : 54)),
  ]);
}

function summed(frame: Buffer, at: number) {
  frame.writeUInt16BE(checksum(pseudoHeader(frame), frame.subarray(34)), 34 + at);
  return frame;
}

export function udpFrame(target: string, port: number, data: Uint8Array, { from = 4000, ...options } = {}) {
  return summed(ipFrame(17, target, Buffer.concat([be16(from, port, 8 + data.length, 0), data]), options), 6);
}

export function tcpFrame(
  target: string,
  port: number,
  flags: number,
  { from = 4000, seq = 0, ack = 0, window = 65_535, options = Buffer.alloc(0), data = Buffer.alloc(0), ...rest } = {},
) {
  const header = [be16(from, port), be32(seq), be32(ack), be16((20 + options.length) * 1024 + flags, window, 0, 0), options];
  return summed(ipFrame(6, target, Buffer.concat([...header, data]), rest), 16);
}

export function echoRequest(data: Uint8Array) {
  const message = Buffer.concat([be16(0x800, 0, 1, 2), data]);
  message.writeUInt16BE(checksum(message), 2);
  return message;
}

export function arpRequest(target: string, source = "10.0.2.15") {
  return Buffer.concat([hex(`ffffffffffff${GUEST_MAC} 0806 0001 0800 0604 0001 ${GUEST_MAC}`), ip(source), Buffer.alloc(6), ip(target)]);
}

export function dhcpFrame(type: number, requested?: string) {
  const options = [hex("63825363 3501"), Buffer.of(type), ...(requested ? [hex("3204"), ip(requested)] : []), hex("ff")];
  const message = Buffer.concat([hex("01010600 12345678"), Buffer.alloc(20), hex(GUEST_MAC), Buffer.alloc(202), ...options]);
  return udpFrame("255.255.255.255", 67, message, { from: 68, source: "0.0.0.0", to: "ffffffffffff" });
}

/** Whether every checksum of an untagged frame is right. */
export function isSound(bytes: Uint8Array) {
  const frame = Buffer.from(bytes);
  if (frame.readUInt16BE(12) === 0x86dd)
    return frame.readUInt16BE(18) === frame.length - 54 && checksum(pseudoHeader(frame), frame.subarray(54)) === 0;
  if (frame.readUInt16BE(12) !== 0x800) return true;
  if (checksum(frame.subarray(14, 34)) !== 0 || frame.readUInt16BE(16) !== frame.length - 14) return false;
  return (frame.readUInt16BE(20) & 0x3fff) !== 0 || checksum(...(frame[23] === 1 ? [] : [pseudoHeader(frame)]), frame.subarray(34)) === 0;
}
