// EFI_SIGNATURE_LIST: the content of PK, KEK, db and dbx.
import { bytesToHex } from "@noble/hashes/utils.js";
import { GUID_SIZE, type Guid, guidFromBytes, guidToBytes } from "../../base/guid.ts";
import { concatBytes } from "../../base/wire.ts";
import { EfiStatus, Refusal, SignatureListHeader } from "./protocol.ts";

/** Each type's GUID, and the size of its data where that is fixed. */
export const SIGNATURE_TYPES = {
  x509: { guid: "a5c059a1-94e4-4aa7-87b5-ab155c2bf072", size: undefined },
  sha1: { guid: "826ca512-cf10-4ac9-b187-be01496631bd", size: 20 },
  sha224: { guid: "0b6e5233-a65c-44c9-9407-d9ab83bfc8bd", size: 28 },
  sha256: { guid: "c1c41626-504c-4092-aca9-41f936934328", size: 32 },
  sha384: { guid: "ff3e5307-9fd0-48c9-85f1-8ad56c701e01", size: 48 },
  sha512: { guid: "093e0fae-a6c4-4f50-9f1b-d41e2b89c19a", size: 64 },
  rsa2048: { guid: "3c5766e8-269c-4e34-aa14-ed776e85b3b6", size: 256 },
  // The hash of a certificate's signed part, and then the EFI_TIME of its revocation.
  "x509-sha256": { guid: "3bd2a492-96c0-4079-b420-fcf98ef103ed", size: 48 },
  "x509-sha384": { guid: "7076876e-80c2-4ee6-aad2-28b349a6865b", size: 64 },
  "x509-sha512": { guid: "446dbf63-2502-4cda-bcfa-2465d2b0fe9d", size: 80 },
} as const;
export type SignatureType = keyof typeof SIGNATURE_TYPES;

const TYPE_NAMES = Object.keys(SIGNATURE_TYPES) as SignatureType[];

export interface Signature {
  readonly type: SignatureType;
  readonly owner: Guid;
  readonly data: Uint8Array;
}

/** Throws a `Refusal` unless all of `bytes` is well-formed lists. */
export function parseSignatures(bytes: Uint8Array): Signature[] {
  const signatures: Signature[] = [];
  for (let at = 0; at < bytes.length;) {
    const malformed = (how: string): Refusal => new Refusal(EfiStatus.INVALID_PARAMETER, `the signature list at byte ${at} ${how}`);
    if (bytes.length - at < SignatureListHeader.size) throw malformed("is cut short");
    const { type: typeGuid, listSize, headerSize, signatureSize } = SignatureListHeader.read(bytes, at);
    const type = TYPE_NAMES.find((name) => SIGNATURE_TYPES[name].guid === typeGuid);
    if (!type) throw malformed(`has the unknown type ${typeGuid}`);
    if (listSize > bytes.length - at) throw malformed("is cut short");
    const dataSize = signatureSize - GUID_SIZE;
    const bodySize = listSize - SignatureListHeader.size;
    if (
      headerSize !== 0 ||
      dataSize <= 0 ||
      dataSize !== (SIGNATURE_TYPES[type].size ?? dataSize) ||
      bodySize < 0 ||
      bodySize % signatureSize
    ) {
      throw malformed(`has sizes that do not suit its type, ${type}`);
    }
    for (let entry = at + SignatureListHeader.size; entry < at + listSize; entry += signatureSize) {
      signatures.push({ type, owner: guidFromBytes(bytes, entry), data: bytes.subarray(entry + GUID_SIZE, entry + signatureSize) });
    }
    at += listSize;
  }
  return signatures;
}

/** Neighbouring hashes of one type share a list. Each certificate has its own, as tools expect. */
export function encodeSignatures(signatures: readonly Signature[]): Uint8Array {
  const lists: Signature[][] = [];
  for (const signature of signatures) {
    const last = lists.at(-1);
    if (last?.[0]!.type === signature.type && signature.type !== "x509") last.push(signature);
    else lists.push([signature]);
  }
  return concatBytes(
    lists.flatMap((list) => {
      const { type, data } = list[0]!;
      const signatureSize = GUID_SIZE + data.length;
      const listSize = SignatureListHeader.size + list.length * signatureSize;
      const header = SignatureListHeader.encode({ type: SIGNATURE_TYPES[type].guid, listSize, signatureSize });
      return [header, ...list.flatMap((each) => [guidToBytes(each.owner), each.data])];
    }),
  );
}

function identify({ type, owner, data }: Signature): string {
  return `${type} ${owner} ${bytesToHex(data)}`;
}

/**
 * Appends to `lists` those signatures of `added` that it lacks. As in the specification, signatures with different owners count as
 * different.
 */
export function appendSignatures(lists: Uint8Array, added: readonly Signature[]): Uint8Array {
  const seen = new Set(parseSignatures(lists).map(identify));
  const fresh = added.filter((signature) => seen.size < seen.add(identify(signature)).size);
  return concatBytes([lists, encodeSignatures(fresh)]);
}
