// A small PLC. Usage: node server.js FOLDER. It takes one JSON command a line, and answers each.
"use strict";
const fs = require("fs");
const path = require("path");
const readline = require("readline");
const ua = require("node-opcua");

const folder = process.argv[2];
const { DataType, StatusCodes, VariantArrayType } = ua;
const BATCH_LIMIT = 10;

function store(name, acceptAll) {
  return new ua.OPCUACertificateManager({
    rootFolder: path.join(folder, name),
    automaticallyAcceptUnknownCertificate: acceptAll,
  });
}

const applications = store("applications", false);
const users = store("users", false);
let server, cells, writes;
let logins = 0;
let lastToken = 0;
// What a test has made peculiar about this server, until the next reset.
let quirks = {};

function addVariable(namespace, parent, id, type, value, options = {}) {
  const cell = { value, first: value, status: "Good" };
  const arrayType = Array.isArray(value) ? VariantArrayType.Array : VariantArrayType.Scalar;
  const definition = {
    componentOf: parent,
    browseName: id,
    nodeId: `s=${id}`,
    dataType: type,
    valueRank: Array.isArray(value) ? 1 : -1,
    minimumSamplingInterval: 20,
    value: {
      timestamped_get: () =>
        new ua.DataValue({
          value: { dataType: DataType[type], arrayType, value: cell.value },
          statusCode: StatusCodes[cell.status],
          sourceTimestamp: new Date(),
        }),
      timestamped_set: (data, done) => {
        const written = data.value.value;
        cell.value = arrayType === VariantArrayType.Array ? Array.from(written) : written;
        done(null, StatusCodes.Good);
      },
    },
    ...options,
  };
  const add = options.engineeringUnits ? "addAnalogDataItem" : "addVariable";
  const variable = namespace[add](definition);
  // Like an S7-1200, it takes a value only without a timestamp.
  const write = variable.writeAttribute.bind(variable);
  variable.writeAttribute = (context, item, done) => {
    if (item.value.sourceTimestamp || item.value.serverTimestamp) {
      return done(null, StatusCodes.BadWriteNotSupported);
    }
    writes[id] = DataType[item.value.value.dataType];
    return write(context, item, done);
  };
  return cell;
}

function build(space, reordered) {
  const uris = ["urn:acme", "urn:decoy"];
  (reordered ? uris.reverse() : uris).forEach((uri) => space.registerNamespace(uri));
  const acme = space.getNamespace("urn:acme");
  const decoy = space.getNamespace("urn:decoy");
  const objects = space.rootFolder.objects;
  const skid = acme.addObject({ organizedBy: objects, browseName: "Skid" });
  const bank = acme.addObject({ organizedBy: objects, browseName: "Bank" });
  const other = decoy.addObject({ organizedBy: objects, browseName: "Decoy" });
  const readOnly = { accessLevel: "CurrentRead", userAccessLevel: "CurrentRead" };
  const add = (id, ...rest) => (cells[id] = addVariable(acme, skid, id, ...rest));
  cells = {};
  writes = {};
  add("TT101", "Float", 37.5, {
    ...readOnly,
    description: "Core temperature",
    engineeringUnits: ua.standardUnits.degree_celsius,
    engineeringUnitsRange: { low: 0, high: 150 },
  });
  add("Heater", "Float", 0);
  add("Speed", "Int16", 0);
  add("Step", "Byte", 0);
  add("Valve", "Boolean", false);
  add("Profile", "Double", [1, 2, 3]);
  add("Recipe", "String", "yeast");
  add("Slow", "Double", 1, { minimumSamplingInterval: 600000 });
  add("Numbered", "Double", 7, { nodeId: "i=4711", browseName: "Füll/stand" });
  add("Odd", "Double", 8, { browseName: '1 "odd"\u001b[31m', description: 'a"\\\n[b]\u009b' });
  for (let i = 0; i < 25; i++) cells[`N${i}`] = addVariable(acme, bank, `N${i}`, "Double", i);
  // The same ids in another namespace: a client that keeps an old index lands here.
  cells.decoy = addVariable(decoy, other, "Heater", "Float", -1);
  addVariable(decoy, other, "TT101", "Float", -999);
}

// With the quirk `counted`, session tokens are 1, 2, 3, ... from each boot, as on some PLCs.
function countTokens(engine) {
  const [create, get] = [engine.createSession.bind(engine), engine.getSession.bind(engine)];
  lastToken = 0;
  engine.createSession = (options) => {
    const session = create(options);
    if (quirks.counted) {
      delete engine._sessions[session.authenticationToken.toString()];
      session.authenticationToken = ua.makeNodeId(++lastToken);
      engine._sessions[session.authenticationToken.toString()] = session;
    }
    return session;
  };
  engine.getSession = (token, ...rest) => engine._sessions[token?.toString()] ?? get(token, ...rest);
}

function setQuirks(wanted) {
  quirks = wanted;
  const capabilities = server.engine.serverCapabilities;
  const batch = quirks.batch ?? BATCH_LIMIT;
  capabilities.maxSubscriptionsPerSession = quirks.subscriptions ?? 10;
  Object.assign(capabilities.operationLimits, { maxNodesPerRead: batch, maxMonitoredItemsPerCall: batch });
}

async function boot({ port = 0, reordered = false, plain = true }) {
  const { MessageSecurityMode: Mode, SecurityPolicy: Policy } = ua;
  if (server) await server.shutdown(0);
  server = new ua.OPCUAServer({
    host: "127.0.0.1",
    hostname: "127.0.0.1",
    port,
    registerServerMethod: ua.RegisterServerMethod.HIDDEN,
    serverCertificateManager: applications,
    userCertificateManager: users,
    securityModes: plain ? [Mode.None, Mode.SignAndEncrypt] : [Mode.SignAndEncrypt],
    securityPolicies: plain ? [Policy.None, Policy.Basic256Sha256] : [Policy.Aes256_Sha256_RsaPss],
    allowAnonymous: plain,
    userManager: {
      isValidUser: (user, password) => ++logins && user === "operator" && password === "sésame 42",
    },
    transportSettings: {
      adjustTransportLimits: () => ({
        receiveBufferSize: 65536,
        sendBufferSize: 65536,
        maxMessageSize: 2 ** 24,
        maxChunkCount: 256,
        ...quirks.transport,
      }),
    },
    serverCapabilities: {
      minSupportedSampleRate: 20,
      operationLimits: {
        maxNodesPerRead: BATCH_LIMIT,
        maxNodesPerWrite: BATCH_LIMIT,
        maxMonitoredItemsPerCall: BATCH_LIMIT,
      },
    },
  });
  await server.initialize();
  build(server.engine.addressSpace, reordered);
  countTokens(server.engine);
  await server.start();
  return { certificate: server.certificateFile };
}

const sessions = () => Object.values(server.engine._sessions);

const commands = {
  boot,
  quirks: setQuirks,
  reset: async () => {
    setQuirks({});
    lastToken = 0;
    Object.values(cells).forEach((cell) => Object.assign(cell, { value: cell.first, status: "Good" }));
    writes = {};
    server.engine.setServerState(ua.ServerState.Running);
    for (const session of sessions()) server.engine.closeSession(session.authenticationToken, true, "Forcing");
  },
  // Subscriptions stop publishing, while everything else goes on.
  stall: () => sessions().forEach((s) => s.publishEngine.subscriptions.forEach((each) => each._stop_timer())),
  set: ({ id, value, status = "Good" }) => Object.assign(cells[id], { value, status }),
  state: ({ name }) => server.engine.setServerState(ua.ServerState[name]),
  get: ({ id }) => ({ value: cells[id].value, type: writes[id] }),
  remove: ({ id }) => {
    const space = server.engine.addressSpace;
    space.deleteNode(space.findNode(`ns=${space.getNamespaceIndex("urn:acme")};s=${id}`));
  },
  add: ({ id, type, value }) => {
    const acme = server.engine.addressSpace.getNamespace("urn:acme");
    const skid = server.engine.addressSpace.rootFolder.objects.getFolderElementByName("Skid");
    cells[id] = addVariable(acme, skid, id, type, value);
  },
  trust: ({ file, user }) => (user ? users : applications).trustCertificate(fs.readFileSync(file)),
  count: () => ({
    sessions: server.currentSessionCount,
    subscriptions: server.currentSubscriptionCount,
    items: sessions().reduce((sum, each) => sum + each.currentMonitoredItemCount, 0),
    logins,
    rejected: server.rejectedRequestsCount,
  }),
};

(async () => {
  // Keep the stores open across reboots.
  applications.referenceCounter++;
  users.referenceCounter++;
  for await (const line of readline.createInterface({ input: process.stdin })) {
    const command = JSON.parse(line);
    console.log("ANSWER " + JSON.stringify((await commands[command.do](command)) ?? null));
  }
  process.exit(0);
})();
