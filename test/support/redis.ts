/**
 * Real Redis servers for tests: one alone, a primary under Sentinel, or a cluster. All listen on loopback only, announce
 * loopback addresses, and save nothing.
 */
import { spawn } from "node:child_process"
import { once } from "node:events"
import { mkdtempSync, rmSync, writeFileSync } from "node:fs"
import { tmpdir } from "node:os"
import path from "node:path"
import { createClient } from "redis"
import { onTestFinished, vi } from "vitest"
import { findBinary } from "./binary.ts"
import { freePort } from "./process.ts"

const host = "127.0.0.1"
const redisServer = findBinary("redis-server")

/** For `describe.runIf`. */
export const hasRedis = redisServer !== undefined

/** For the `binary` of the functions below. It is a function, so that only the tests that use Valkey need it. */
export const findValkey = () => findBinary("valkey-server")

export interface ServerOptions {
  /** The default is redis-server. */
  readonly binary?: string | undefined
  /** Lines of its configuration file. */
  readonly config?: ReadonlyArray<string>
  readonly sentinel?: boolean
}

export type RedisServer = Awaited<ReturnType<typeof startServer>>

const eventually = <A>(check: () => Promise<A>) => vi.waitFor(check, { timeout: 40_000, interval: 50 })

const launch = async (port: number, { binary = redisServer!, config = [], sentinel = false }: ServerOptions) => {
  const cwd = mkdtempSync(path.join(tmpdir(), "redis-"))
  const storage = ['save ""', "appendonly no", "repl-diskless-sync-delay 0", `replica-announce-ip ${host}`]
  const file = path.join(cwd, "redis.conf")
  writeFileSync(file, [`bind ${host}`, `port ${port}`, ...(sentinel ? [] : storage), ...config, ""].join("\n"))
  const child = spawn(binary, sentinel ? [file, "--sentinel"] : [file], { cwd, stdio: ["ignore", "pipe", "inherit"] })
  const closed = once(child, "close").finally(() => rmSync(cwd, { recursive: true, force: true }))
  let output = ""
  await new Promise<void>((resolve, reject) => {
    child.stdout.setEncoding("utf8").on("data", (text) => {
      output += text
      if (/Ready to accept connections|\+monitor/.test(output)) resolve()
    })
    closed.then(() => reject(new Error(`${binary} ended before it was ready:\n${output}`)), reject)
  })
  return { child, closed }
}

/**
 * Starts an empty server on a free port. Call `stop` when done, as in `onTestFinished(redis.stop)`. After a `stop`,
 * `start` brings up an empty one on the same port.
 */
export const startRedis = () => startServer({})

/** The same, with options. */
export const startServer = async (options: ServerOptions) => {
  const port = await freePort()
  const url = `redis://${host}:${port}`
  let server = await launch(port, options)
  return {
    port,
    url,
    stop: async () => {
      server.child.kill("SIGKILL")
      await server.closed
    },
    start: async () => {
      server = await launch(port, options)
    },
    /** It keeps its connections and answers nothing, until `thaw`. */
    freeze: () => void server.child.kill("SIGSTOP"),
    thaw: () => void server.child.kill("SIGCONT"),
    /** Sends one command, on a connection of its own. */
    send: async <A = string>(...command: ReadonlyArray<string | number>) => {
      const client = createClient({ url, RESP: 2, socket: { reconnectStrategy: false } }).on("error", () => {})
      await client.connect()
      return client.sendCommand<A>(command.map(String)).finally(() => client.destroy())
    }
  }
}

/** One after the other, so that no two pick the same port. They are stopped when the test ends. */
const startSeveral = async (count: number, options: () => ServerOptions | Promise<ServerOptions>) => {
  const servers: Array<RedisServer> = []
  while (servers.length < count) {
    const server = await startServer(await options())
    onTestFinished(server.stop)
    servers.push(server)
  }
  return servers
}

/** As docs/redis-throttle.md has it. */
const impatient = { connectTimeout: 1000, socketTimeout: 1000 }

const says = (server: RedisServer, command: string, pattern: RegExp) =>
  eventually(async () => {
    const reply = String(await server.send<unknown>(...command.split(" ")))
    if (!pattern.test(reply)) throw new Error(`${command} on port ${server.port} does not match ${pattern}:\n${reply}`)
  })

/** A primary sends a new replica nothing until that one's first acknowledgement, which can take a second. */
const replicates = async (primary: RedisServer, replica: RedisServer) => {
  await says(replica, "INFO replication", /master_link_status:up/)
  await primary.send("PUBLISH", "replicated", "")
  await says(primary, "INFO replication", /state=online,offset=[1-9]/)
}

/**
 * Starts a primary, a replica and three sentinels, until the test ends. `stop` or `freeze` the primary, and the sentinels
 * promote the replica after about two seconds. `options` is for node-redis's `createSentinel`.
 */
export const startSentinel = async (binary?: string) => {
  const name = "main"
  const [primary] = await startSeveral(1, () => ({ binary }))
  const [replica] = await startSeveral(1, () => ({ binary, config: [`replicaof ${host} ${primary.port}`] }))
  await replicates(primary, replica)
  const config = [
    `sentinel announce-ip ${host}`,
    `sentinel monitor ${name} ${host} ${primary.port} 2`,
    `sentinel down-after-milliseconds ${name} 1000`,
    `sentinel failover-timeout ${name} 3000`
  ]
  const sentinels = await startSeveral(3, () => ({ binary, config, sentinel: true }))
  for (const sentinel of sentinels) {
    await says(sentinel, `SENTINEL MASTER ${name}`, /num-other-sentinels,2/)
    await says(sentinel, `SENTINEL REPLICAS ${name}`, /master-link-status,ok/)
  }
  return {
    primary,
    replica,
    sentinels,
    options: {
      name,
      sentinelRootNodes: sentinels.map(({ port }) => ({ host, port })),
      sentinelClientOptions: { socket: impatient, pingInterval: 400 }
    },
    /** A planned failover, which leaves the old primary running. */
    failOver: () => eventually(() => sentinels[0].send("SENTINEL", "FAILOVER", name)),
    /** Returns once every sentinel names the replica as the primary. */
    promoted: async () => {
      const address = new RegExp(`,${replica.port}$`)
      for (const sentinel of sentinels) await says(sentinel, `SENTINEL GET-MASTER-ADDR-BY-NAME ${name}`, address)
    }
  }
}

/**
 * Starts a cluster of three primaries, until the test ends. The first has a replica, which takes over a few seconds after
 * that primary is lost. `options` is for node-redis's `createCluster`.
 */
export const startCluster = async (binary?: string) => {
  const nodes = await startSeveral(4, async () => ({
    binary,
    config: [
      "cluster-enabled yes",
      `cluster-port ${await freePort()}`,
      `cluster-announce-ip ${host}`,
      "cluster-node-timeout 1500",
      "cluster-replica-validity-factor 0",
      "cluster-allow-replica-migration no"
    ]
  }))
  const primaries = nodes.slice(0, 3)
  const replica = nodes[3]
  const idOf = (node: RedisServer) => node.send("CLUSTER", "MYID")
  const share = Math.ceil(16384 / primaries.length)
  for (const [index, node] of primaries.entries()) {
    await node.send("CLUSTER", "SET-CONFIG-EPOCH", index + 1)
    await node.send("CLUSTER", "ADDSLOTSRANGE", index * share, Math.min(16384, (index + 1) * share) - 1)
  }
  for (const [index, node] of nodes.entries()) {
    const [, busPort] = await node.send<Array<string>>("CONFIG", "GET", "cluster-port")
    for (const other of nodes.slice(0, index)) await other.send("CLUSTER", "MEET", host, node.port, busPort)
  }
  await eventually(async () => replica.send("CLUSTER", "REPLICATE", await idOf(primaries[0])))
  await replicates(primaries[0], replica)
  for (const node of nodes) {
    await says(node, "CLUSTER INFO", /cluster_state:ok/)
    await says(node, "CLUSTER NODES", /slave/)
  }

  const slotOf = (key: string) => replica.send<number>("CLUSTER", "KEYSLOT", key)
  return {
    primaries,
    replica,
    options: { rootNodes: nodes.map(({ port }) => ({ socket: { host, port, ...impatient } })) },
    /** The primary that had this key's slot at the start. */
    firstOwnerOf: async (key: string) => primaries[Math.floor((await slotOf(key)) / share)],
    /** Moves a key's slot as `redis-cli --cluster reshard` does, and waits for `halfway` when one key has moved. */
    migrate: async (key: string, from: RedisServer, to: RedisServer, halfway: () => Promise<unknown>) => {
      const slot = await slotOf(key)
      const move = async (count: number) => {
        const keys = await from.send<Array<string>>("CLUSTER", "GETKEYSINSLOT", slot, count)
        if (keys.length > 0) await from.send("MIGRATE", host, to.port, "", 0, 5000, "KEYS", ...keys)
      }
      await to.send("CLUSTER", "SETSLOT", slot, "IMPORTING", await idOf(from))
      await from.send("CLUSTER", "SETSLOT", slot, "MIGRATING", await idOf(to))
      await move(1)
      await halfway()
      await move(10_000)
      const owner = await idOf(to)
      for (const node of new Set([to, from, ...primaries])) await node.send("CLUSTER", "SETSLOT", slot, "NODE", owner)
    }
  }
}
