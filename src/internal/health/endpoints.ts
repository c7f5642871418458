/**
 * What Health answers, whichever server carries it.
 */
import * as Effect from "effect/Effect"
import * as PrometheusMetrics from "effect/observability/PrometheusMetrics"
import type * as Scope from "effect/Scope"
import { type Application, snapshot } from "../lifecycle/index.ts"
import * as Check from "../shared/options.ts"
import { makeTokenCheck } from "./access.ts"
import { paceChecks } from "./checks.ts"
import { control } from "./control.ts"
import type { Options } from "./model.ts"
import { page } from "./page/document.ts"
import { explainReadiness } from "./readiness.ts"
import { type Endpoint, json, type Reply, reply, text, unauthorized } from "./reply.ts"
import { watchStatus } from "./status.ts"

export const rules: Check.Rules<Options> = {
  // `makeTokenCheck` checks it, and keeps it out of the message.
  token: Check.rule("anything", () => true),
  trustLocal: Check.boolean,
  checkInterval: Check.duration
}

export interface Endpoints {
  /** By path. Anyone may ask these. */
  readonly probes: Readonly<Record<`/${string}`, Endpoint>>
  readonly metrics: Endpoint
  /** By path. These are for bearers of the token, and for this machine if it is trusted. */
  readonly details: Readonly<Record<`/${string}`, Endpoint>>
  /** Absent without a token. */
  readonly control: Endpoint | undefined
}

const localOnly = text(403, "No token is configured, so this is shown only on a loopback address")
const forNobody = text(403, "No token is configured and trustLocal is false, so this is shown to nobody")

export const makeEndpoints: (
  caller: string,
  application: Application,
  options: Options | undefined
) => Effect.Effect<Endpoints, never, Scope.Scope> = Effect.fnUntraced(function* (caller, application, options) {
  const hasToken = makeTokenCheck(caller, options?.token)
  const checked = paceChecks(application, Check.millis(options?.checkInterval, 500))
  const status = yield* watchStatus(application)

  const readiness = Effect.sync(() => {
    const current = snapshot(application)
    return text(current.ready ? 200 : 503, explainReadiness(current))
  })

  const statusAlone = Effect.map(checked, () => json(200, status()))
  const statusWithStacks = Effect.map(Effect.andThen(checked, application.stacks.all()), (stacks) =>
    json(200, { ...status(), stacks })
  )

  const trustLocal = options?.trustLocal ?? true
  const forbidden = trustLocal ? localOnly : forNobody
  const guard =
    (answer: Endpoint, refusal: Reply): Endpoint =>
    (request) =>
      (trustLocal && request.isLocal) || hasToken?.(request.headers)
        ? answer(request)
        : Effect.succeed(hasToken === undefined ? forbidden : refusal)

  return {
    probes: {
      "/livez": () => Effect.succeed(text(200, "alive")),
      "/readyz": () => (application.phase === "running" ? Effect.andThen(checked, readiness) : readiness)
    },
    metrics: () => Effect.map(PrometheusMetrics.format(), (body) => reply(200, "text/plain; version=0.0.4", body)),
    details: {
      "/": guard(() => Effect.succeed(page(200)), page(401)),
      "/status": guard(({ query }) => (query.has("stacks") ? statusWithStacks : statusAlone), unauthorized)
    },
    control: hasToken && control(application, hasToken)
  } satisfies Endpoints
})
