/**
 * Health on an application's own router, where no request counts as local.
 */
import * as Effect from "effect/Effect"
import { withLoggerDisabled } from "effect/http/HttpMiddleware"
import * as HttpRouter from "effect/http/HttpRouter"
import type { HttpServerRequest } from "effect/http/HttpServerRequest"
import * as HttpServerResponse from "effect/http/HttpServerResponse"
import type * as Scope from "effect/Scope"
import type { Application } from "../lifecycle/index.ts"
import * as Check from "../shared/options.ts"
import { makeEndpoints, rules } from "./endpoints.ts"
import type { RoutesOptions } from "./model.ts"
import { type Endpoint, splitTarget } from "./reply.ts"

const routesRules: Check.Rules<RoutesOptions> = {
  prefix: Check.rule('a path that begins with "/"', (value) => typeof value === "string" && value.startsWith("/")),
  metrics: Check.boolean,
  ...rules
}

const toHandler =
  (endpoint: Endpoint) =>
  ({ headers, url }: HttpServerRequest) =>
    Effect.map(endpoint({ ...splitTarget(url), headers, isLocal: false }), ({ body, headers, status }) =>
      HttpServerResponse.text(body, { status, headers, contentType: headers["content-type"] })
    )

export const addRoutes: (
  application: Application,
  options: RoutesOptions | undefined
) => Effect.Effect<void, never, HttpRouter.HttpRouter | Scope.Scope> = Effect.fnUntraced(
  function* (application, options) {
    Check.check("Health.routes", options, routesRules)
    const { control, details, metrics, probes } = yield* makeEndpoints("Health.routes", application, options)
    const root = yield* HttpRouter.HttpRouter
    const router = options?.prefix === undefined ? root : root.prefixed(options.prefix)

    // A balancer asks every few seconds, and its probes would bury the application's own log.
    for (const [path, probe] of Object.entries(probes)) {
      yield* router.add("GET", path as HttpRouter.PathInput, (request) => withLoggerDisabled(toHandler(probe)(request)))
    }
    const readable = {
      ...(options?.metrics === false ? {} : { "/metrics": metrics }),
      // With no token nobody could see the details, so their paths are left to the application.
      ...(control === undefined ? {} : details)
    }
    for (const [path, endpoint] of Object.entries(readable)) {
      yield* router.add("GET", path as HttpRouter.PathInput, toHandler(endpoint))
    }
    if (control !== undefined) yield* router.add("POST", "/members/*", toHandler(control))
  }
)
