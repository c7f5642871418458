import { once } from "node:events"
import net from "node:net"
import { DatabaseSync } from "node:sqlite"
import { describe, expect, it, onTestFinished } from "vitest"
import { hasRedis, startRedis } from "../support/redis.ts"
import { accept, type Env, eventually, get, launch, scratchFolder, startRelay, startTarget } from "./harness.ts"

type Relay = { readonly url: string; readonly health: string }

const send = (relay: Relay) => fetch(`${relay.url}/events`, { method: "POST", body: "{}" })

/** Health reuses the result of a check for half a second. */
const becomes = (relay: Relay, status: number) =>
  eventually(async () => {
    for (const url of [relay.url, relay.health]) expect((await get(`${url}/readyz`)).status).toBe(status)
  })

/** Events and probes are refused between `cause` and `cure`, and only then. */
const expectRefusals = async (relay: Relay, cause: () => unknown, cure: () => unknown) => {
  await cause()
  expect((await send(relay)).status).toBe(503)
  await becomes(relay, 503)
  await cure()
  await becomes(relay, 200)
  expect((await send(relay)).status).toBe(202)
}

const expectBound = async (env: Env, replicas: number) => {
  const target = await startTarget((response) => void response.writeHead(500).end())
  const settings = { ...env, TARGET_URL: target.url, MAX_BACKLOG: "5" }
  const relays = await Promise.all(Array.from({ length: replicas }, () => startRelay(settings)))
  const answers = await Promise.all(Array.from({ length: 30 }, (_, index) => send(relays[index % replicas])))
  const refused = answers.filter(({ status }) => status !== 202)
  expect(refused.map(({ headers, status }) => [status, headers.get("retry-after")])).toEqual(Array(25).fill([503, "5"]))
  await becomes(relays[0], 503)
  expect((await get(`${relays[0].health}/metrics`)).body).toMatch(/^relay_backlog_refusals_total [1-9]/m)
  for (const relay of relays) expect((await relay.stop()).output).not.toContain("Could not store")

  // A relay that finds the queue full still starts and delivers.
  target.respond = accept
  const [, url] = await launch(settings).waitFor(/curl (http:\S+)\/events/)
  await eventually(async () => expect((await send({ url, health: url })).status).toBe(202))
}

describe("with SQLite", () => {
  it("/readyz is 503 while no event can be written, and its probes leave no row", async () => {
    const DATA_DIR = scratchFolder()
    const relay = await startRelay({ DATA_DIR })
    const database = new DatabaseSync(`${DATA_DIR}/relay.db`, { timeout: 10_000 })
    onTestFinished(() => database.close())
    await expectRefusals(
      relay,
      () => database.exec("CREATE TRIGGER full BEFORE INSERT ON relay_queue BEGIN SELECT RAISE(FAIL, 'full'); END"),
      () => database.exec("DROP TRIGGER full")
    )
    database.exec("BEGIN IMMEDIATE")
    await becomes(relay, 503)
    database.exec("ROLLBACK")
    await eventually(() => expect(database.prepare("SELECT id FROM relay_queue").all()).toEqual([]))
  })

  it("takes exactly MAX_BACKLOG events, and more once some are delivered", () =>
    expectBound({ DATA_DIR: scratchFolder() }, 1))
})

describe.runIf(hasRedis)("with Redis", () => {
  it("/readyz is 503 while Redis is read-only, full, short of replicas or forbids the write", async () => {
    const [redis, other] = [await startRedis(), await startRedis()]
    onTestFinished(redis.stop)
    onTestFinished(other.stop)
    const relay = await startRelay({ REDIS_URL: redis.url })
    for (const commands of [
      ["CONFIG SET maxmemory 1", "CONFIG SET maxmemory 0"],
      ["CONFIG SET min-replicas-to-write 1", "CONFIG SET min-replicas-to-write 0"],
      ["ACL SETUSER default -rpush", "ACL SETUSER default +rpush"],
      [`REPLICAOF 127.0.0.1 ${other.port}`, "REPLICAOF NO ONE"]
    ]) {
      const [cause, cure] = commands.map((command) => () => redis.send(...command.split(" ")))
      await expectRefusals(relay, cause, cure)
    }
  })

  it("two replicas take exactly MAX_BACKLOG events between them", async () => {
    const redis = await startRedis()
    onTestFinished(redis.stop)
    await expectBound({ REDIS_URL: redis.url }, 2)
  })

  it("follows an address that has moved to another server, when the old one is demoted", async () => {
    const [old, fresh] = [await startRedis(), await startRedis()]
    onTestFinished(old.stop)
    onTestFinished(fresh.stop)
    let primary = old
    const address = net.createServer((socket) => {
      const server = net.connect(primary.port, "127.0.0.1")
      socket.on("error", () => server.destroy()).pipe(server)
      server.on("error", () => socket.destroy()).pipe(socket)
    })
    await once(address.listen(0, "127.0.0.1"), "listening")
    onTestFinished(() => void address.close())
    const target = await startTarget()
    const REDIS_URL = `redis://127.0.0.1:${(address.address() as net.AddressInfo).port}`
    const relay = await startRelay({ REDIS_URL, TARGET_URL: target.url })

    primary = fresh
    await old.send("REPLICAOF", "127.0.0.1", fresh.port)
    await target.waitForIds([await eventually(() => relay.post())])
  })
})

it("with HEALTH_TOKEN, a caller on the same machine needs it for the status too", async () => {
  const relay = await startRelay({ HEALTH_TOKEN: "secret" })
  expect((await fetch(`${relay.health}/status`)).ok).toBe(false)
  expect((await fetch(`${relay.health}/status`, { headers: { authorization: "Bearer secret" } })).ok).toBe(true)
})
