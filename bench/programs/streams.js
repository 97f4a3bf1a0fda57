// Runs beside the machine, in Node or in the page. It gives the speed of a command's standard input and output, in MiB a second.
export async function measure(vm, { mib, passes }) {
  const block = new Uint8Array(2 ** 20).map((_, index) => index * 7 + (index >> 8));
  const input = async () => {
    const child = vm.spawn("dd of=/dev/null bs=1M iflag=fullblock");
    const writer = child.stdin.getWriter();
    for (let count = 0; count < mib; count++) await writer.write(block);
    await writer.close();
    const report = await new Response(child.stderr).text();
    if (!report.includes(`${mib}+0 records in`)) throw new Error(`the command got the wrong input: ${report}`);
  };
  const output = async () => {
    const reader = vm.spawn(`dd if=/dev/zero bs=1M count=${mib}`).stdout.getReader();
    let size = 0;
    for (let next = await reader.read(); !next.done; next = await reader.read()) size += next.value.length;
    if (size !== mib * block.length) throw new Error(`the command gave ${size} bytes`);
  };
  const speeds = { stdin: [], stdout: [] };
  for (let pass = 0; pass < passes; pass++) {
    for (const [name, move] of Object.entries({ stdin: input, stdout: output })) {
      const start = performance.now();
      await move();
      speeds[name].push((1000 * mib) / (performance.now() - start));
    }
  }
  return speeds;
}
