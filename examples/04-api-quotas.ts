// A client for a language model, which has a quota of input tokens, a quota of output tokens and a limit on open streams.
// It is given 180 prompts at once, uses nearly all of both quotas, and never gets a 429.
import { Effect, Schedule, Schema, Stream } from "effect"
import * as HttpThrottle from "effect-ensemble/HttpThrottle"
import * as Throttle from "effect-ensemble/Throttle"
import { FetchHttpClient, HttpBody, HttpClient, type HttpClientError } from "effect/http"
import { quotas, quotaServer } from "./support/quotaServer.ts"

const Usage = Schema.Struct({ input: Schema.Number, output: Schema.Number })
const readPart = Schema.decodeEffect(
  Schema.fromJsonString(Schema.Struct({ text: Schema.String, usage: Schema.optional(Usage) }))
)

const whileRefused = Schedule.recurs(3).pipe(
  Schedule.setInputType<HttpClientError.HttpClientError>(),
  Schedule.while(({ input }) => input.response?.status === 429)
)

const makeClient = Effect.fn(function* (url: string) {
  const model = yield* Throttle.make({
    concurrency: quotas.streams,
    rate: [
      { limit: quotas.input, per: quotas.per, unit: "input" },
      { limit: quotas.output, per: quotas.per, unit: "output" }
    ]
  })
  // If somebody else uses the same quota, the server's Retry-After holds every prompt, and not only the refused one.
  const http = (yield* HttpClient.HttpClient).pipe(
    HttpThrottle.through(model, { pauseOnly: true }),
    HttpClient.filterStatusOk
  )

  const open = Effect.fn(function* (prompt: string) {
    // A prompt reserves the longest reply that it could get, and keeps its slot until the stream has ended.
    const costs = { input: prompt.split(" ").length, output: quotas.outputPerReply }
    const hold = yield* Throttle.acquire(model, { costs })
    const response = yield* http.post(url, { body: HttpBody.jsonUnsafe({ prompt }) })

    // The server counts a request from when it arrived, which may be as late as now. Spending the costs anew makes them
    // count from now here too, so `per` needs no margin for a slow network.
    yield* hold.reportCost({ input: 0, output: 0 })
    yield* hold.reportCost(costs)

    return response.stream.pipe(
      Stream.decodeText(),
      Stream.splitLines,
      Stream.mapEffect((line) => Effect.orDie(readPart(line))),
      Stream.tap(({ usage }) => (usage === undefined ? Effect.void : hold.reportCost(usage))),
      Stream.map(({ text }) => text)
    )
  })

  // A refused prompt gives its slot back, waits its turn and pays again.
  return (prompt: string) => Stream.retry(Stream.unwrap(open(prompt)), whileRefused)
})

const program = Effect.gen(function* () {
  const server = yield* quotaServer
  const ask = yield* makeClient(server.url)

  const prompts = Array.from({ length: 180 }, (_, index) => `${"very ".repeat(100 + ((index * 53) % 400))}long?`)
  const replies = yield* Effect.forEach(prompts, (prompt) => Stream.mkString(ask(prompt)), { concurrency: "unbounded" })
  yield* Effect.log(`The last reply: ${replies.at(-1)}`)
  yield* Effect.log(server.summary())
})

await Effect.runPromise(program.pipe(Effect.scoped, Effect.provide(FetchHttpClient.layer)))
