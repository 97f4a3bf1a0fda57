// Constants to 96 bits, truncated.
import { Real, real } from "./real";

@inline export function pi(): Real {
  return real(0, 1, 0xc90fdaa22168c234, 0xc4c6628b);
}

@inline export function ln2(): Real {
  return real(0, -1, 0xb17217f7d1cf79ab, 0xc9e3b398);
}

@inline export function log2OfE(): Real {
  return real(0, 0, 0xb8aa3b295c17f0bb, 0xbe87fed0);
}

@inline export function log2Of10(): Real {
  return real(0, 1, 0xd49a784bcd1b8afe, 0x492bf6ff);
}

@inline export function log10Of2(): Real {
  return real(0, -2, 0x9a209a84fbcff798, 0x8f8959ac);
}

/** The arctangent of `eighths` / 8, from 1 to 8. */
export function arctangentOfEighths(eighths: i32): Real {
  switch (eighths) {
    case 1: return real(0, -4, 0xfeadd4d5617b6e32, 0xc897989f);
    case 2: return real(0, -3, 0xfadbafc96406eb15, 0x6dc79ef5);
    case 3: return real(0, -2, 0xb7b0ca0f26f78473, 0x8aa32122);
    case 4: return real(0, -2, 0xed63382b0dda7b45, 0x6fe445ec);
    case 5: return real(0, -1, 0x8f005d5ef7f59f9b, 0x5c835e16);
    case 6: return real(0, -1, 0xa4bc7d1934f70924, 0x19a87f2a);
    case 7: return real(0, -1, 0xb8053e2bc2319e73, 0xcb2da552);
    default: return real(0, -1, 0xc90fdaa22168c234, 0xc4c6628b);
  }
}
