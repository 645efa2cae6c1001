// Browses a server, writes to it, and prints what it found as JSON.
// Usage: node client.js '{"url": ..., "folder": ..., "writes": [...], "user": ..., "password": ...}'
"use strict";
const fs = require("fs");
const ua = require("node-opcua");

const job = JSON.parse(process.argv[2]);
const plain = (value) => (ArrayBuffer.isView(value) ? Array.from(value) : value);

async function walk(session, nodeId, path, found) {
  const { references } = await session.browse({
    nodeId,
    referenceTypeId: "HierarchicalReferences",
    includeSubtypes: true,
    resultMask: 63,
  });
  for (const child of references.filter((each) => each.nodeId.namespace !== 0)) {
    const here = `${path}/${child.browseName.name}`;
    if (child.nodeClass === ua.NodeClass.Variable) {
      const data = await session.read({ nodeId: child.nodeId, attributeId: ua.AttributeIds.Value });
      found[here] = {
        id: child.nodeId.toString(),
        value: plain(data.value.value),
        type: ua.DataType[data.value.dataType],
        status: data.statusCode.name,
        definition: ua.VariableTypeIds[child.typeDefinition.value],
      };
    }
    await walk(session, child.nodeId, here, found);
  }
  return found;
}

async function firstReport(session, nodeId) {
  const subscription = await session.createSubscription2({ requestedPublishingInterval: 50, publishingEnabled: true });
  const item = ua.ClientMonitoredItem.create(subscription, { nodeId }, { queueSize: 1 });
  return new Promise((resolve) => item.once("changed", (data) => resolve(data.value.value)));
}

(async () => {
  const store = new ua.OPCUACertificateManager({
    rootFolder: job.folder,
    automaticallyAcceptUnknownCertificate: true,
  });
  const client = ua.OPCUAClient.create({
    clientCertificateManager: store,
    connectionStrategy: { maxRetry: 0 },
    securityMode: job.user ? "SignAndEncrypt" : "None",
    securityPolicy: job.user ? ua.SecurityPolicy.Basic256Sha256 : ua.SecurityPolicy.None,
  });
  await client.connect(job.url);
  if (job.trusted) fs.copyFileSync(client.certificateFile, job.trusted);
  const login = job.user && { type: ua.UserTokenType.UserName, userName: job.user, password: job.password };
  const session = await client.createSession(login);
  const nodes = await walk(session, "ObjectsFolder", "", {});
  const writes = [];
  for (const [path, dataType, value] of job.writes) {
    const item = { nodeId: nodes[path].id, attributeId: ua.AttributeIds.Value, value: { value: { dataType, value } } };
    writes.push((await session.write(item)).name);
  }
  const analog = await ua.readUAAnalogItem(session, nodes[job.analog].id);
  const reported = await firstReport(session, nodes[job.analog].id);
  await session.close();
  await client.disconnect();
  const celsius = ua.standardUnits.degree_celsius;
  console.log("ANSWER " + JSON.stringify({ nodes, writes, analog, reported, celsius }));
  process.exit(0);
})().catch((error) => {
  console.error(error);
  process.exit(1);
});
