import { once } from "node:events"
import { mkdtempSync, rmSync } from "node:fs"
import http from "node:http"
import type { AddressInfo } from "node:net"
import { tmpdir } from "node:os"
import path from "node:path"
import { expect, onTestFinished, vi } from "vitest"
import { root, start } from "../support/process.ts"

export type Env = Record<string, string | undefined>

export const eventually = <A>(check: () => A | Promise<A>) => vi.waitFor(check, { timeout: 40_000, interval: 50 })

export const scratchFolder = () => {
  const folder = mkdtempSync(path.join(tmpdir(), "relay-"))
  onTestFinished(() => rmSync(folder, { recursive: true, force: true, maxRetries: 3 }))
  return folder
}

const settingNames = /^(HOST|TARGET_URL|QUEUE_NAME|LOCK_SECONDS|(REDIS|MAX|DELIVERY|STOP|HEALTH)_.*)$/

/** The settings of whoever runs the tests must not reach a relay, which would post to their target. */
const inherited = Object.fromEntries(
  Object.keys(process.env).flatMap((key) => (settingNames.test(key) ? [[key, ""]] : []))
)

export const launch = (env: Env = {}, [command, ...args] = [process.execPath, "examples/relay/main.ts"]) =>
  start(command, args, {
    ...inherited,
    // Node 22 warns that its SQLite is experimental.
    NODE_NO_WARNINGS: "1",
    // Coverage does not measure a relay, so it can keep the compile cache that coverage turns off.
    NODE_V8_COVERAGE: undefined,
    NODE_DISABLE_COMPILE_CACHE: undefined,
    NODE_COMPILE_CACHE: path.join(root, "node_modules/.cache/compile"),
    PORT: "0",
    DATA_DIR: env.DATA_DIR ?? scratchFolder(),
    ...env
  })

/** It takes a fraction of the time of `node:stream/consumers`, which counts over thousands of events. */
const text = (message: http.IncomingMessage) =>
  new Promise<string>((resolve, reject) => {
    let body = ""
    message.setEncoding("utf8").on("data", (part) => (body += part))
    message.on("end", () => resolve(body)).on("error", reject)
  })

export interface Answer {
  status: number
  body: string
}

export const request = (url: string, body: string | Buffer, options: http.RequestOptions = {}) =>
  new Promise<Answer>((resolve, reject) => {
    const sent = http.request(url, { method: "POST", agent: false, ...options }, (response) =>
      text(response).then((body) => resolve({ status: response.statusCode!, body }), reject)
    )
    sent.on("error", reject).end(body)
  })

export const get = (url: string) => request(url, "", { method: "GET" })

/** Posts an event, expects a 202, and gives the id. */
export const post = async (url: string, body: string | Buffer = "{}", options?: http.RequestOptions) => {
  const answer = await request(`${url}/events`, body, options)
  expect(answer).toMatchObject({ status: 202 })
  return JSON.parse(answer.body).id as string
}

export const keepAlive = () => {
  const agent = new http.Agent({ keepAlive: true })
  onTestFinished(() => agent.destroy())
  return agent
}

/** Starts a relay, and waits until it is ready. */
export const startRelay = async (...args: Parameters<typeof launch>) => {
  const relay = launch(...args)
  const [, url, port] = await relay.waitFor(/curl (http:\S+:(\d+))\/events/)
  const [, health, healthPort] = await relay.waitFor(/Health is listening on (http:\S+:(\d+))/)
  await eventually(async () => expect((await get(`${health}/readyz`)).status).toBe(200))
  return {
    ...relay,
    url,
    health,
    port: Number(port),
    healthPort: Number(healthPort),
    command: (name: "pause" | "resume") =>
      request(`${health}/members/deliveries/${name}`, "", {
        headers: { authorization: `Bearer ${args[0]?.HEALTH_TOKEN}` }
      }),
    post: (body?: string | Buffer) => post(url, body),
    stop: (signal: NodeJS.Signals = "SIGTERM") => {
      relay.child.kill(signal)
      return relay.exit
    }
  }
}

export interface Delivery {
  id: string
  attempt: number
  body: string
  /** By `performance.now()`, before the answer. */
  at: number
  request: http.IncomingMessage
}

export type Responder = (response: http.ServerResponse, delivery: Delivery) => void

export const accept: Responder = (response) => void response.writeHead(204).end()
export const hang: Responder = () => {}

/** A target that records each attempt, and answers as its `respond` says at that time. */
export const startTarget = async (respond = accept, port = 0) => {
  const deliveries: Array<Delivery> = []
  const server = http.createServer((request, response) => {
    const record = (body: string) => {
      const { "x-event-id": id, "x-event-attempt": attempt } = request.headers
      const delivery = { id: String(id), attempt: Number(attempt), body, at: performance.now(), request }
      deliveries.push(delivery)
      target.respond(response, delivery)
    }
    // A killed relay leaves requests unfinished.
    text(request).then(record, () => {})
  })
  await once(server.listen(port, "127.0.0.1"), "listening")
  onTestFinished(() => server.close().closeAllConnections())

  const target = {
    url: `http://127.0.0.1:${(server.address() as AddressInfo).port}/hook`,
    respond,
    deliveries,
    ids: () => deliveries.map(({ id }) => id),
    waitForCount: (count: number) => eventually(() => expect(deliveries.length).toBeGreaterThanOrEqual(count)),
    waitForIds: (ids: ReadonlyArray<string>) =>
      eventually(() => expect(new Set(ids).difference(new Set(target.ids())).size).toBe(0))
  }
  return target
}

/**
 * The most deliveries that arrived within one second. The rate holds where a delivery begins, and those in flight as a
 * second opens arrive in it too: so this may pass the rate by the number of workers, and no more.
 */
export const busiestSecond = (deliveries: ReadonlyArray<Delivery>) =>
  Math.max(...deliveries.map((first) => deliveries.filter(({ at }) => at >= first.at && at < first.at + 1000).length))
