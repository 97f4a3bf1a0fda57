import { fromBER } from "asn1js";
import { BasicConstraints, Certificate, CryptoEngine, type RelativeDistinguishedNames } from "pkijs";
import { oneLine } from "../../base/errors.ts";
import { sameBytes } from "./bytes.ts";
import type { Signature } from "./signature-list.ts";

export const engine: CryptoEngine = new CryptoEngine({ name: "WebCrypto", crypto });

const COMMON_NAME = "2.5.4.3";
const BASIC_CONSTRAINTS = "2.5.29.19";

/** Returns undefined if the bytes are not an X.509 certificate in DER. */
export function parseCertificate(der: Uint8Array): Certificate | undefined {
  try {
    return new Certificate({ schema: fromBER(new Uint8Array(der)).result });
  } catch {
    return undefined;
  }
}

export function certificatesIn(signatures: readonly Signature[]): Certificate[] {
  return signatures.flatMap(({ type, data }) => (type === "x509" && parseCertificate(data)) || []);
}

/** The common name, or else all the parts of the name. */
export function nameText({ typesAndValues }: RelativeDistinguishedNames): string {
  const common = typesAndValues.filter(({ type }) => type === COMMON_NAME);
  return oneLine((common.length > 0 ? common : typesAndValues).map(({ value }) => String(value.valueBlock.value)).join(", "));
}

export function subjectOf(certificate: Certificate): string {
  return nameText(certificate.subject);
}

export function sameCertificate(a: Certificate, b: Certificate): boolean {
  return sameBytes(a.tbsView, b.tbsView);
}

/** Whether a certificate may sign other certificates. Returns undefined if the certificate does not say. */
export function isAuthority({ extensions }: Certificate): boolean | undefined {
  const constraints = extensions?.find(({ extnID }) => extnID === BASIC_CONSTRAINTS);
  return constraints && constraints.parsedValue instanceof BasicConstraints && constraints.parsedValue.cA;
}

/** Dates of validity are not checked, because firmware has no clock that it can trust. */
export async function isIssuedBy(certificate: Certificate, issuer: Certificate): Promise<boolean> {
  try {
    return certificate.issuer.isEqual(issuer.subject) && (await certificate.verify(issuer, engine));
  } catch {
    return false;
  }
}
