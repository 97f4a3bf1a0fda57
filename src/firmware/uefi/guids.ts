import type { Guid } from "../../base/guid.ts";

export const Protocol = {
  loadedImage: "5b1b31a1-9562-11d2-8e3f-00a0c969723b",
  loadedImagePath: "bc62157e-3e33-4fec-9920-2d3b36d750df",
  devicePath: "09576e91-6d3f-11d2-8e39-00a0c969723b",
  pathUtilities: "0379be4e-d706-437d-b037-edb82fb772a4",
  pathToText: "8b843e20-8132-4852-90cc-551a4e4a7f1c",
  driverBinding: "18a031ab-b443-4d1a-a5c0-0c09261e9f71",
  textInput: "387477c1-69c7-11d2-8e39-00a0c969723b",
  textInputEx: "dd9e7534-7762-4698-8c14-f58517a625aa",
  textOutput: "387477c2-69c7-11d2-8e39-00a0c969723b",
  graphics: "9042a9de-23dc-4a38-96fb-7aded080516a",
  simplePointer: "31878c87-0b75-11d5-9a4f-0090273fc14d",
  absolutePointer: "8d59d32b-c655-4ae9-9b15-f25904992a43",
  hiiDatabase: "ef9fc172-a1b2-4693-b327-6d32fc416042",
  hiiString: "0fd96974-23aa-4cdc-b9cb-98d17750322a",
  hiiRouting: "587e72d7-cc50-4f79-8209-ca291fc1a10f",
  /** This firmware's own, for a package list in its database. */
  hiiList: "7ab7150e-4111-4c0d-97b2-e3f05a8c6d19",
  serialIo: "bb25cf6f-f1d4-11d2-9a0c-0090273fc1fd",
  blockIo: "964e5b21-6459-11d2-8e39-00a0c969723b",
  diskIo: "ce345171-ba0b-11d2-8e4f-00a0c969723b",
  partitionInfo: "8cf2f62c-bc9b-4821-808d-ec9ec421a1a0",
  fileSystem: "964e5b22-6459-11d2-8e39-00a0c969723b",
  loadFile: "56ec3091-954c-11d2-8e3f-00a0c969723b",
  loadFile2: "4006c0c1-fcb3-403e-996d-4a6c8724e06d",
  collation2: "a4c751fc-23ae-4c3e-92e9-4964cf63f349",
  rng: "3152bca5-eade-433d-862e-c01cdc291f44",
  security: "a46423e3-4617-49f1-b9ff-d1bfa9115839",
  security2: "94ab2f58-1438-4ef1-9152-18941a3a0e68",
  tcg2: "607f766c-7455-42be-930b-e4d76db2720f",
} as const satisfies Record<string, Guid>;

export const EventGroup = {
  readyToBoot: "7ce88fb3-4bd7-4679-87a8-a8d8dee50d2b",
  beforeExitBootServices: "8be0e274-3970-4b44-80c5-1ab9502f3bfc",
  exitBootServices: "27abf055-b1b8-4c26-8048-748f37baa2df",
  virtualAddressChange: "13fa7698-c831-49c7-87ea-8f43fcc25196",
} as const satisfies Record<string, Guid>;

export const ConfigurationTable = {
  acpi: "8868e871-e4f1-11d3-bc22-0080c73c8881",
  smbios3: "f2fd1544-9794-4a2c-992e-e5bbcf20e394",
  finalEvents: "1e2ed096-30e2-4254-bd89-863bbef82325",
} as const satisfies Record<string, Guid>;

/** Returns the name that this file gives a protocol, or the GUID itself if the protocol is unknown. */
export function protocolName(guid: Guid): string {
  return Object.entries(Protocol).find(([, known]) => known === guid)?.[0] ?? guid;
}
