import { once } from "node:events"
import type { ServerResponse } from "node:http"
import net from "node:net"
import { setTimeout as sleep } from "node:timers/promises"
import { expect, it } from "vitest"
import { freePort } from "../support/process.ts"
import { accept, eventually, get, hang, scratchFolder, startRelay, startTarget } from "./harness.ts"

it("tries an event again after an error, a redirect, a reset or no answer, but not after a 200 that never ends", async () => {
  const target = await startTarget((response, delivery) => {
    if (delivery.body === '"endless"') response.writeHead(200).write("...")
    else if (delivery.attempt > 1) accept(response, delivery)
    else if (delivery.body === '"reset"') response.destroy()
    else if (delivery.body !== '"silent"') response.writeHead(Number(delivery.body), { location: "/elsewhere" }).end()
  })
  const relay = await startRelay({ TARGET_URL: target.url, DELIVERY_TIMEOUT_SECONDS: "1" })
  const endless = await relay.post('"endless"')
  const ids = []
  for (const body of ['"silent"', "500", "400", "302", '"reset"']) ids.push(await relay.post(body))

  await target.waitForCount(11)
  const { code, output } = await relay.stop()
  const attemptsOf = (id: string) => target.deliveries.filter((each) => each.id === id).map(({ attempt }) => attempt)
  expect([endless, ...ids].map(attemptsOf)).toEqual([[1], ...ids.map(() => [1, 2])])
  expect(output).toContain(`attempt 1 of event ${ids[0]}: the target did not answer in 1s\n`)
  expect(output).toContain(`attempt 1 of event ${ids[1]}: the target answered 500\n`)
  expect(output).not.toContain("deliveries pause")
  expect(output).toContain("6 accepted, 6 delivered, 5 failed attempts, 0 left in the queue")
  expect(code).toBe(0)
})

it("holds every delivery for a Retry-After, and stops at once during a long one", async () => {
  const waits = ["1", "3600"]
  const target = await startTarget((response) => void response.writeHead(429, { "retry-after": waits.shift() }).end())
  const relay = await startRelay({ TARGET_URL: target.url, DELIVERY_CONCURRENCY: "1" })
  for (let i = 0; i < 3; i++) await relay.post()
  await relay.waitFor(/deliveries pause for 3600 s/)

  const { code, output } = await relay.stop()
  const [first, second, ...rest] = target.deliveries
  expect(second.at - first.at).toBeGreaterThanOrEqual(999)
  expect(rest).toEqual([])
  expect(output).toContain("The stop was clean: 3 accepted, 0 delivered, 2 failed attempts, 3 left in the queue")
  expect(code).toBe(0)
})

it("gives back at a stop the events that wait for the rate, and those that it has to cut off", async () => {
  const target = await startTarget()
  // No lock expires in this test, so an event comes back only if it was given back.
  const env = { TARGET_URL: target.url, DATA_DIR: scratchFolder(), LOCK_SECONDS: "3600" }
  const limited = await startRelay({ ...env, DELIVERY_RATE: "2/h" })
  const ids = []
  for (let i = 0; i < 5; i++) ids.push(await limited.post())
  await target.waitForCount(2)
  const clean = await limited.stop()
  expect(clean.output).toContain("The stop was clean: 5 accepted, 2 delivered, 0 failed attempts, 3 left in the queue")
  expect(clean.output).not.toMatch(/WARN|ERROR/)

  target.respond = hang
  const stuck = await startRelay({ ...env, STOP_GRACE_SECONDS: "0.2", DELIVERY_TIMEOUT_SECONDS: "3600" })
  await target.waitForCount(5)
  const forced = await stuck.stop()
  expect(forced.output).toMatch(/The stop was not clean:.* deliveries/)
  expect(forced.code).toBe(1)

  target.respond = accept
  await startRelay(env)
  await target.waitForCount(8)
  expect(new Set(target.ids().slice(5))).toEqual(new Set(ids.slice(2)))
  expect(target.deliveries.map(({ attempt }) => attempt)).toEqual(Array(8).fill(1))
})

it("finishes a delivery in flight at a stop, and begins none while a slow sender holds the server", async () => {
  const target = await startTarget()
  const answering = new Promise<ServerResponse>((resolve) => (target.respond = resolve))
  const relay = await startRelay({ TARGET_URL: target.url, DELIVERY_CONCURRENCY: "1" })
  const sender = net.connect(relay.port, "127.0.0.1")
  sender.write("POST /events HTTP/1.1\r\nhost: relay\r\ncontent-length: 2\r\n\r\n{")
  await relay.post()
  await relay.post()
  const response = await answering
  target.respond = accept

  const stopped = relay.stop()
  await eventually(() => expect(get(`${relay.url}/livez`)).rejects.toThrow("ECONNREFUSED"))
  response.end()
  await eventually(async () => expect((await get(`${relay.health}/metrics`)).body).toMatch(/delivered_total [1-9]/))
  // Time for a second delivery, if one were to begin.
  await sleep(100)
  sender.write("}")
  const [answer] = await once(sender.setEncoding("utf8"), "data")

  const { code, output } = await stopped
  expect(answer).toMatch(/^HTTP\/1.1 202/)
  expect(output).toContain("The stop was clean: 3 accepted, 1 delivered, 0 failed attempts, 2 left in the queue")
  expect(code).toBe(0)
})

it("accepts events while the target is down or its deliveries are paused by command, and delivers them after", async () => {
  const port = await freePort()
  const relay = await startRelay({ TARGET_URL: `http://127.0.0.1:${port}`, HEALTH_TOKEN: "secret" })
  const ids = [await relay.post()]
  await relay.waitFor(/ECONNREFUSED .*; deliveries pause for 1 s/)
  expect((await relay.command("pause")).status).toBe(200)

  const target = await startTarget(accept, port)
  for (let i = 0; i < 3; i++) ids.push(await relay.post())
  // Longer than the pause after the refusal, so that only the command holds them.
  await sleep(1300)
  expect(target.deliveries).toEqual([])
  expect((await relay.command("resume")).status).toBe(200)
  await target.waitForIds(ids)
})
