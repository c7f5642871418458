/**
 * The HTTP server, which answers 202 only for an event that has been stored.
 */
import * as Health from "effect-ensemble/Health"
import * as Server from "effect-ensemble/Server"
import * as Effect from "effect/Effect"
import * as HttpRouter from "effect/http/HttpRouter"
import type { HttpServerRequest } from "effect/http/HttpServerRequest"
import * as HttpServerResponse from "effect/http/HttpServerResponse"
import * as Layer from "effect/Layer"
import * as Metric from "effect/Metric"
import { createServer } from "node:http"
import { readJson } from "./body.ts"
import { cannot } from "./errors.ts"
import * as Metrics from "./metrics.ts"
import * as Settings from "./settings.ts"
import { BacklogFull, Events } from "./store.ts"

const refuse = (status: number, error: string, headers?: Record<string, string>) =>
  HttpServerResponse.jsonUnsafe({ error }, { status, headers })

const backlogFull = refuse(503, "Too many events wait for delivery: send it again later", { "retry-after": "5" })

const accept = Effect.fnUntraced(
  function* (request: HttpServerRequest) {
    if (request.method !== "POST") return refuse(405, "Send events with POST", { allow: "POST" })
    const { maxBodyBytes } = yield* Settings.Current
    const events = yield* Events
    const body = yield* readJson(request, maxBodyBytes)
    const id = yield* Effect.timeout(events.offer({ body }), "3 seconds")
    yield* Metric.update(Metrics.accepted, 1)
    return HttpServerResponse.jsonUnsafe({ id }, { status: 202 })
  },
  Effect.catchTag("BadBody", ({ message, status }) => Effect.succeed(refuse(status, message))),
  // A flood of events must not become a flood of log lines.
  Effect.catchIf(
    (error) => error.cause instanceof BacklogFull,
    () => Effect.as(Metric.update(Metrics.refused, 1), backlogFull)
  ),
  Effect.tapError((error) => Effect.logError("Could not store an event", error)),
  Effect.orElseSucceed(() => refuse(503, "The event could not be stored: send it again", { "retry-after": "1" }))
)

const Routes = Layer.mergeAll(
  HttpRouter.add("*", "/events", accept),
  HttpRouter.add("*", "*", refuse(404, "Not found: send events with POST /events")),
  Health.routes({ metrics: false })
)

export const Api = HttpRouter.serve(Routes, { disableLogger: true, disableListenLog: true })

/** An idle connection outlasts the 60 seconds for which load balancers commonly keep theirs. */
const timeouts = { keepAliveTimeout: 75_000, requestTimeout: 30_000 }

export const listener = ({ host, port }: Settings.Settings) =>
  Server.layer(() => createServer(timeouts), { name: "server", host, port }).pipe(cannot("use HOST and PORT"))
