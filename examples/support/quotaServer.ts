// A stand-in for a language model's API. It streams its replies, enforces its quotas as strictly as a provider could,
// and counts each request that breaks one.
import { Effect } from "effect"
import { once } from "node:events"
import { createServer } from "node:http"
import type { AddressInfo } from "node:net"
import { json } from "node:stream/consumers"
import { setTimeout as sleep } from "node:timers/promises"

/** `input` and `output` are the tokens in any span of `per` milliseconds. */
export const quotas = { streams: 16, per: 2000, input: 24_000, output: 9600, outputPerReply: 200 }

interface Served {
  readonly at: number
  readonly input: number
  readonly output: number
}

const total = (requests: ReadonlyArray<Served>, unit: "input" | "output") =>
  requests.reduce((sum, request) => sum + request[unit], 0)

export const quotaServer = Effect.gen(function* () {
  const served: Array<Served> = []
  let violations = 0
  let streams = 0

  const server = createServer(async (request, response) => {
    const { prompt } = (await json(request)) as { prompt: string }
    const input = prompt.split(" ").length
    const next = { at: performance.now(), input, output: 40 + ((input * 7) % 161) }
    const recent = [...served.filter(({ at }) => next.at - at < quotas.per), next]
    if (streams >= quotas.streams || total(recent, "input") > quotas.input || total(recent, "output") > quotas.output) {
      violations++
      return void response.writeHead(429, { "retry-after": new Date(Date.now() + quotas.per).toUTCString() }).end()
    }
    served.push(next)
    streams++
    for (const text of ["It ", "all ", "depends."]) {
      response.write(`${JSON.stringify({ text })}\n`)
      await sleep(5)
    }
    streams--
    response.end(`${JSON.stringify({ text: "", usage: { input, output: next.output } })}\n`)
  })

  /** The share of a quota that was used in the whole spans from the first request to the last. */
  const used = (unit: "input" | "output") => {
    const spans = Math.max(1, Math.floor((served.at(-1)!.at - served[0].at) / quotas.per))
    const within = served.filter(({ at }) => at - served[0].at < spans * quotas.per)
    return `${Math.floor((100 * total(within, unit)) / (spans * quotas[unit]))}% of the ${unit} quota`
  }

  yield* Effect.acquireRelease(
    Effect.promise(() => once(server.listen(0, "127.0.0.1"), "listening")),
    () => Effect.promise(() => server[Symbol.asyncDispose]())
  )
  return {
    url: `http://127.0.0.1:${(server.address() as AddressInfo).port}`,
    summary: () => `${served.length} replies, ${violations} violations, ${used("input")}, ${used("output")}`
  }
})
