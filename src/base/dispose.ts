// Import this file wherever a class has a method for `await using`.
//
// Some browsers lack the symbol, and the method would then be named "undefined". The code that TypeScript makes of `await using`
// needs the global symbol, and the code of esbuild and Babel falls back to the registered one, so this definition serves them all.
for (const name of ["asyncDispose", "dispose"]) {
  if (!Object.hasOwn(Symbol, name)) Object.defineProperty(Symbol, name, { value: Symbol.for(`Symbol.${name}`) });
}
