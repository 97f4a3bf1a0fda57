// The VMBus wire format: control messages, which travel through the SynIC, and ring packets.

import { bytes, guid, reserved, struct, u8, u16, u32, u64 } from "../base/wire.ts";

/** The SINT of channel interrupts, and of messages unless the guest names another. */
export const VMBUS_SINT = 2;
/** The SynIC message type of every control message. */
export const SYNIC_MESSAGE_TYPE = 1;
/** Where guests post before version 5.0, and where we direct newer ones after contact. */
export const MESSAGE_CONNECTION_ID = 1;
/** Where guests make contact from version 5.0. */
export const CONTACT_CONNECTION_ID = 4;
/** A channel's ID is also its event flag, of which a SINT has 2,048. Zero is not a channel. */
export const MAX_CHANNEL_ID = 2047;

export const Version = {
  V2_4: 0x2_0004,
  V3_0: 0x3_0000,
  V4_0: 0x4_0000,
  V4_1: 0x4_0001,
  V5_0: 0x5_0000,
  V5_1: 0x5_0001,
  V5_2: 0x5_0002,
  V5_3: 0x5_0003,
} as const;

/** NTSTATUS values. Guests only tell zero from the rest. */
export const Status = { SUCCESS: 0, UNSUCCESSFUL: 0xc000_0001, CONNECTION_REFUSED: 0xc000_0236 } as const;

export const MessageType = {
  OFFER_CHANNEL: 1,
  RESCIND_OFFER: 2,
  REQUEST_OFFERS: 3,
  ALL_OFFERS_DELIVERED: 4,
  OPEN_CHANNEL: 5,
  OPEN_RESULT: 6,
  CLOSE_CHANNEL: 7,
  GPADL_HEADER: 8,
  GPADL_BODY: 9,
  GPADL_CREATED: 10,
  GPADL_TEARDOWN: 11,
  GPADL_TORNDOWN: 12,
  RELID_RELEASED: 13,
  INITIATE_CONTACT: 14,
  VERSION_RESPONSE: 15,
  UNLOAD: 16,
  UNLOAD_RESPONSE: 17,
  OPEN_RESERVED_CHANNEL: 18,
  CLOSE_RESERVED_CHANNEL: 19,
  CLOSE_RESERVED_RESPONSE: 20,
  TL_CONNECT_REQUEST: 21,
  MODIFY_CHANNEL: 22,
  TL_CONNECT_RESULT: 23,
  MODIFY_CHANNEL_RESPONSE: 24,
} as const;

const header = { type: u32, padding: reserved(4) };

/** The header of every message. REQUEST_OFFERS, ALL_OFFERS_DELIVERED, UNLOAD and UNLOAD_RESPONSE have nothing else. */
export const MessageHeader = struct("VMBus message", header);

/** Monitor pages follow, which we do not use. `sint` is valid from version 5.0. */
export const InitiateContact = struct("InitiateContact", {
  ...header,
  version: u32,
  targetVp: u32,
  sint: u8,
  reserved: reserved(7),
});

export const VersionResponse = struct("VersionResponse", {
  ...header,
  supported: u8,
  connectionState: u8,
  reserved: reserved(2),
  connectionId: u32,
});

export const OfferChannel = struct("OfferChannel", {
  ...header,
  classId: guid,
  instanceId: guid,
  reserved: reserved(16),
  flags: u16,
  mmioMegabytes: u16,
  userDefined: bytes(120),
  subchannel: u16,
  reserved2: reserved(2),
  channelId: u32,
  monitorId: u8,
  monitorAllocated: u8,
  dedicatedInterrupt: u16,
  connectionId: u32,
});

/** RESCIND_OFFER, CLOSE_CHANNEL, CLOSE_RESERVED_RESPONSE and RELID_RELEASED. */
export const ChannelMessage = struct("channel message", { ...header, channelId: u32 });

/** 120 bytes for the device follow, which none of ours reads. */
export const OpenChannel = struct("OpenChannel", {
  ...header,
  channelId: u32,
  openId: u32,
  gpadl: u32,
  targetVp: u32,
  /** The first page of the ring from the host to the guest. */
  splitPage: u32,
});

export const OpenResult = struct("OpenResult", { ...header, channelId: u32, openId: u32, status: u32 });

/** A request for a reserved channel names the processor and the SINT that its reply goes to. */
const reservedRequest = { ...header, channelId: u32, vp: u32, sint: u32 };
export const OpenReservedChannel = struct("OpenReservedChannel", { ...reservedRequest, gpadl: u32, splitPage: u32 });
export const CloseReservedChannel = struct("CloseReservedChannel", reservedRequest);

/** The `length` bytes that describe the ranges follow this header, and continue in GPADL_BODY messages. */
export const GpadlHeader = struct("GpadlHeader", {
  ...header,
  channelId: u32,
  gpadl: u32,
  length: u16,
  rangeCount: u16,
});
export const GpadlBody = struct("GpadlBody", { ...header, sequence: u32, gpadl: u32 });
export const GpadlCreated = struct("GpadlCreated", { ...header, channelId: u32, gpadl: u32, status: u32 });
export const GpadlTeardown = struct("GpadlTeardown", { ...header, channelId: u32, gpadl: u32 });
export const GpadlTorndown = struct("GpadlTorndown", { ...header, gpadl: u32 });

export const ModifyChannel = struct("ModifyChannel", { ...header, channelId: u32, targetVp: u32 });
export const ModifyChannelResponse = struct("ModifyChannelResponse", { ...header, channelId: u32, status: u32 });

/** The guest asks for a socket's channel, with these instance and class IDs. */
export const TlConnectRequest = struct("TlConnectRequest", { ...header, endpointId: guid, serviceId: guid });
/** Only a refusal is answered, and only from version 5.0. */
export const TlConnectResult = struct("TlConnectResult", { ...header, endpointId: guid, serviceId: guid, status: u32 });

/** A u64 page number follows for each page that the range touches. */
export const GpaRange = struct("GPA range", { length: u32, offset: u32 });

/** The words of a ring's control page. */
export const Control = {
  WRITE_INDEX: 0,
  READ_INDEX: 1,
  INTERRUPT_MASK: 2,
  PENDING_SEND_SIZE: 3,
  FEATURE_BITS: 16,
} as const;
export const FEATURE_PENDING_SEND_SIZE = 1;

export const PacketType = { IN_BAND: 6, TRANSFER_PAGES: 7, GPA_DIRECT: 9, COMPLETION: 11 } as const;
export const COMPLETION_REQUESTED = 1;

/** Both lengths count 8-byte units from the packet's start. */
export const PacketHeader = struct("packet header", {
  type: u16,
  payloadOffset: u16,
  length: u16,
  flags: u16,
  transactionId: u64,
});

/** Follows a packet, outside its length. */
export const PacketTrailer = struct("packet trailer", { reserved: u32, packetStart: u32 });

/** Follows the header of a GPA_DIRECT packet, and is followed by the ranges. */
export const GpaDirectHeader = struct("GPA-direct header", { reserved: reserved(4), rangeCount: u32 });
