// Nearly every SSE instruction has twins with a VEX prefix, for 16 bytes and often for 32. This file derives their rows
// from the SSE rows, whose operations they share.
import { Form, form, formsNamed } from "../decode/table";
import { compareLanes } from "../vector/floats";
import { Operation, operationOf } from "../vector/forms";
import { testBits } from "../vector/integers";
import { copy } from "../vector/moves";
import { ALIGNED, NARROWING, PARALLEL, SHARED, SIGNS, SINGLE, STEP, vexRow, vexRows, widened, WIDENING } from "./halves";

// Whether the twins take a further source from VEX.vvvv, where the SSE row reads its destination.
const UNARY = false;
const BINARY = true;

/** Leaves out the MMX rows, and the string instruction MOVSD. */
function sseRows(mnemonics: string): Form[] {
  return formsNamed(mnemonics).filter((row: Form): bool => !namesAny(row, "PQN") && namesAny(row, "VUW"));
}

function namesAny(row: Form, kinds: string): bool {
  for (let at = 0; at < kinds.length; at++) if (row.operands.includes(kinds.charAt(at))) return true;
  return false;
}

/** A store and a plain load use nothing of their destination. A shift by an immediate has its destination in VEX.vvvv. */
function operandsOf(row: Form, binary: bool): string {
  const operands = row.operands;
  if (!binary || operands.startsWith("M") || operationOf(row.index) == copy.index) return operands;
  return operands == "Ux Ib" ? "Hx Ux Ib" : operands.substring(0, 3) + "Hx " + operands.substring(3);
}

function addTwin(row: Form, feature: string, length: string, operands: string, shape: u32): void {
  vexRow(feature, length + row.encoding, "v" + row.mnemonic, operands, operationOf(row.index), shape).origin = row;
}

/** The instructions that have only a twin of 16 bytes. */
function short(mnemonics: string, binary: bool, length: string = "VEX.128 ", feature: string = "AVX"): void {
  const rows = sseRows(mnemonics);
  for (let at = 0; at < rows.length; at++) addTwin(rows[at], feature, length, operandsOf(rows[at], binary), SINGLE);
}

/** Those that work on one number, and ignore the length. */
function scalar(mnemonics: string, binary: bool): void {
  short(mnemonics, binary, "VEX ");
}

function longOperands(operands: string, shape: u32): string {
  if (shape == NARROWING) return "Vx Wu";
  if (shape == SHARED) return widened(operands).replace("Wu", "Wx");
  if (shape != WIDENING) return widened(operands).replace("Wq", "Wu");
  return operands.endsWith("q") ? "Vu Wx" : operands.endsWith("d") ? "Vu Wq" : "Vu Wd";
}

/** Those that have both. `feature` is that of the longer twin. */
function both(feature: string, mnemonics: string, binary: bool, shape: u32 = PARALLEL): void {
  const rows = sseRows(mnemonics);
  for (let at = 0; at < rows.length; at++) {
    const operands = operandsOf(rows[at], binary);
    addTwin(rows[at], "AVX", "VEX.128 ", operands, shape & ALIGNED);
    addTwin(rows[at], feature, "VEX.256 ", longOperands(operands, shape), shape);
  }
}

/** Those whose handler sees the prefix itself. */
function sameHandler(mnemonics: string, length: string): void {
  const rows = formsNamed(mnemonics);
  for (let at = 0; at < rows.length; at++) {
    const row = rows[at];
    form(length + row.encoding, "v" + row.mnemonic, row.operands, row.handlerFunction, "cpuid=AVX").origin = row;
  }
}

function bitTest(opcode: string, mnemonic: string): void {
  form("VEX.128 66 0F 38 " + opcode, mnemonic, "Vx Wx", testBits, "cpuid=AVX");
  form("VEX.256 66 0F 38 " + opcode, mnemonic, "Vu Wu", testBits, "cpuid=AVX");
}

function defineMoves(): void {
  both("AVX", "movups movupd movdqu lddqu movddup movsldup movshdup", UNARY);
  both("AVX", "movaps movapd movdqa movntps movntpd movntdq", UNARY, PARALLEL + ALIGNED);
  both("AVX2", "movntdqa", UNARY, PARALLEL + ALIGNED);
  scalar("movss movsd", BINARY);
  short("movlps movlpd movhps movhpd movhlps movlhps pinsrb pinsrw pinsrd pinsrq insertps", BINARY);
  short("movd movq pextrb pextrw pextrd pextrq extractps", UNARY);
  both("AVX", "movmskps", UNARY, SIGNS + 4 * STEP);
  both("AVX", "movmskpd", UNARY, SIGNS + 2 * STEP);
  both("AVX2", "pmovmskb", UNARY, SIGNS + 16 * STEP);
  both("AVX2", "pmovsxbw pmovsxbd pmovsxbq pmovsxwd pmovsxwq pmovsxdq", UNARY, WIDENING);
  both("AVX2", "pmovzxbw pmovzxbd pmovzxbq pmovzxwd pmovzxwq pmovzxdq", UNARY, WIDENING);
  sameHandler("maskmovdqu ldmxcsr stmxcsr pcmpestrm pcmpestri pcmpistrm pcmpistri", "VEX.128 ");
}

function defineShuffles(): void {
  both("AVX2", "punpcklbw punpcklwd punpckldq punpcklqdq punpckhbw punpckhwd punpckhdq punpckhqdq", BINARY);
  both("AVX2", "packsswb packuswb packssdw packusdw pshufb palignr pblendw", BINARY);
  both("AVX2", "pshufd pshuflw pshufhw", UNARY);
  both("AVX2", "psrldq pslldq", BINARY, SHARED);
  both("AVX", "unpcklps unpckhps unpcklpd unpckhpd shufps", BINARY);
  both("AVX", "shufpd blendpd", BINARY, PARALLEL + 2 * STEP);
  both("AVX", "blendps", BINARY, PARALLEL + 4 * STEP);
}

function defineIntegers(): void {
  both("AVX2", "paddb paddw paddd paddq psubb psubw psubd psubq paddsb paddsw paddusb paddusw psubsb psubsw psubusb psubusw", BINARY);
  both("AVX2", "pavgb pavgw psadbw psignb psignw psignd phaddw phaddd phaddsw phsubw phsubd phsubsw", BINARY);
  both("AVX2", "pmullw pmulld pmulhw pmulhuw pmuludq pmuldq pmulhrsw pmaddwd pmaddubsw", BINARY);
  both("AVX2", "pcmpeqb pcmpeqw pcmpeqd pcmpeqq pcmpgtb pcmpgtw pcmpgtd pcmpgtq pand pandn por pxor", BINARY);
  both("AVX2", "pminub pminuw pminud pminsb pminsw pminsd pmaxub pmaxuw pmaxud pmaxsb pmaxsw pmaxsd", BINARY);
  both("AVX2", "psrlw psrld psrlq psraw psrad psllw pslld psllq", BINARY, SHARED);
  both("AVX2", "pabsb pabsw pabsd", UNARY);
  both("AVX2", "mpsadbw", BINARY, PARALLEL + 3 * STEP);
  short("phminposuw", UNARY);
  short("aesenc aesenclast aesdec aesdeclast", BINARY, "VEX.128 ", "AES+AVX");
  short("aesimc aeskeygenassist", UNARY, "VEX.128 ", "AES+AVX");
  short("pclmulqdq", BINARY, "VEX.128 ", "PCLMULQDQ+AVX");
  bitTest("17", "vptest");
  bitTest("0E W0", "vtestps");
  bitTest("0F W0", "vtestpd");
}

/** These have 32 predicates, and so operations of their own. */
function defineComparisons(ps: Operation, pd: Operation, ss: Operation, sd: Operation): void {
  vexRows("AVX", "NP 0F C2", "vcmpps", "Vx Hx Wx Ib", ps.index);
  vexRows("AVX", "66 0F C2", "vcmppd", "Vx Hx Wx Ib", pd.index);
  vexRow("AVX", "VEX F3 0F C2", "vcmpss", "Vx Hx Wd Ib", ss.index, SINGLE);
  vexRow("AVX", "VEX F2 0F C2", "vcmpsd", "Vx Hx Wq Ib", sd.index, SINGLE);
}

function defineFloats(): void {
  both("AVX", "addps addpd subps subpd mulps mulpd divps divpd minps minpd maxps maxpd", BINARY);
  both("AVX", "andps andpd andnps andnpd orps orpd xorps xorpd haddps haddpd hsubps hsubpd addsubps addsubpd dpps", BINARY);
  both("AVX", "sqrtps sqrtpd rsqrtps rcpps roundps roundpd cvtdq2ps cvtps2dq cvttps2dq", UNARY);
  both("AVX", "cvtdq2pd cvtps2pd", UNARY, WIDENING);
  both("AVX", "cvtpd2ps cvtpd2dq cvttpd2dq", UNARY, NARROWING);
  short("dppd", BINARY);
  scalar("addss addsd subss subsd mulss mulsd divss divsd minss minsd maxss maxsd sqrtss sqrtsd rsqrtss rcpss", BINARY);
  scalar("roundss roundsd cvtsi2ss cvtsi2sd cvtss2sd cvtsd2ss", BINARY);
  scalar("cvtss2si cvtsd2si cvttss2si cvttsd2si", UNARY);
  sameHandler("comiss comisd ucomiss ucomisd", "VEX ");
  defineComparisons(
    (a, b, control) => compareLanes(a, b, 4, 4, control),
    (a, b, control) => compareLanes(a, b, 8, 2, control),
    (a, b, control) => compareLanes(a, b, 4, 1, control),
    (a, b, control) => compareLanes(a, b, 8, 1, control),
  );
}

export function defineTwins(): void {
  defineMoves();
  defineShuffles();
  defineIntegers();
  defineFloats();
}
