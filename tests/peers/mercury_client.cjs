// Reads a Mercury meter on loopback with the requests, the CRC and the decoders of iobroker.mercury.
// Usage: mercury_client.cjs LIBRARY PORT 1|2 ADDRESS [DDMMYY]
// It prints the frames and the decoded values as JSON. With a date, it also reads the energy at its start.
const net = require("node:net");

const [library, port, protocol, address, date] = process.argv.slice(2);
const mercury = require(library);
// Our meters do not answer the other requests.
const WANTED = {
  1: "readSN identCounter dateProd totalEnergy readDateTime readUIP readFreq",
  2:
    "readSnAndDate firmwareVersion variantExecution transformRatio totalEnergy oneTarrif twoTarrif " +
    "readCurrentTime powerPhaseP powerPhaseS powerPhaseQ voltagePhase currentPhase cosf freq",
};

const socket = net.connect(Number(port), "127.0.0.1");
const chunks = socket[Symbol.asyncIterator]();
const frames = [];

async function ask(body) {
  const head = Buffer.alloc(protocol === "1" ? 4 : 1);
  head.writeUIntBE(Number(address), 0, head.length);
  const request = Buffer.from([...head, ...body, 0, 0]);
  request.writeUInt16LE(mercury.crc(request.subarray(0, -2)), request.length - 2);
  socket.write(request);
  let answer = Buffer.alloc(0);
  while (answer.length < 4 || mercury.crc(answer) !== 0) {
    answer = Buffer.concat([answer, (await chunks.next()).value]);
  }
  frames.push(request.toString("hex"), answer.toString("hex"));
  return [request, answer];
}

function leaves(tree) {
  const ofBranch = ([name, it]) => ("val" in it ? [[name, it.val]] : leaves(it));
  return Object.entries(tree).flatMap(ofBranch);
}

async function read(body, decoder) {
  const devices = [{}];
  decoder(devices, 0, ...(await ask(body)));
  return Object.fromEntries(leaves(devices[0]));
}

async function main() {
  const { readinfo, poll, fastpoll } = mercury.options.protocol[protocol];
  const wanted = [...readinfo, ...poll, ...fastpoll].filter((it) => WANTED[protocol].split(" ").includes(it.func.name));
  if (protocol === "2") await ask([1, 1, 1, 1, 1, 1, 1, 1]);
  const values = {};
  for (const { code, cmd, func } of wanted) Object.assign(values, await read([code, ...cmd], func));
  const energy = wanted.find((it) => it.func.name === "totalEnergy").func;
  const dated = date && (await read([0x18, 0, ...Buffer.from(date, "hex"), 0], energy));
  console.log(JSON.stringify({ frames, values, dated }));
  socket.destroy();
}

main();
