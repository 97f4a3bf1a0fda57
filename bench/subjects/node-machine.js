// The process that holds tabvisor for the benchmark: the built library, and nothing else.
const { Machine } = await import(process.argv[2]);

const vm = await Machine.start(JSON.parse(process.argv[3]));
const shell = vm.spawn("exec sh 2>&1");
async function measure({ source, argument }) {
  const program = await import(`data:text/javascript,${encodeURIComponent(source)}`);
  return program.measure(vm, argument).then(
    (result) => ({ result }),
    (error) => ({ error: error.message }),
  );
}
process.on("message", async (message) =>
  process.send(await (typeof message === "string" ? vm.inspect(message).catch(String) : measure(message))),
);
// Ending the workers in order lets Node write their profiles.
for (const event of ["SIGTERM", "disconnect"]) process.once(event, () => vm.stop().finally(() => process.exit()));

const input = shell.stdin.getWriter();
process.stdin.on("data", (bytes) => input.write(bytes));
try {
  for await (const bytes of shell.stdout) process.stdout.write(bytes);
} catch (error) {
  if (vm.halt?.reason !== "stop" && !/stopped/.test(error.message)) {
    console.log(`${vm.console.text.slice(-2000)}\n${error.message}`);
    process.exit(1);
  }
}
