// Adds the rows of the instructions for ciphers and hashes to the instruction table.
import { defineAes } from "./aes";
import { defineCarrylessProduct } from "./carryless";
import { defineSha } from "./sha";

export function defineCryptoForms(): void {
  defineAes();
  defineCarrylessProduct();
  defineSha();
}
