import * as NodeRedis from "@effect/platform-node/NodeRedis"
import { describe, expect, it } from "@effect/vitest"
import * as HttpThrottle from "effect-ensemble/HttpThrottle"
import * as RedisThrottle from "effect-ensemble/RedisThrottle"
import * as Throttle from "effect-ensemble/Throttle"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as FetchHttpClient from "effect/http/FetchHttpClient"
import * as HttpClient from "effect/http/HttpClient"
import * as Layer from "effect/Layer"
import * as Metric from "effect/Metric"
import * as PrometheusMetrics from "effect/observability/PrometheusMetrics"
import { hasRedis, startRedis } from "../support/redis.ts"
import { fork } from "../throttle/harness.ts"
import { reply, serve, untilQueued } from "./harness.ts"

describe.runIf(hasRedis)("through a RedisThrottle", () => {
  it.live("one process's refusal holds another's requests, a resume frees both, and an error of Redis is counted", () =>
    Effect.gen(function* () {
      const redis = yield* Effect.acquireRelease(Effect.promise(startRedis), ({ stop }) => Effect.promise(stop))
      const services = yield* Layer.build(NodeRedis.layer({ url: redis.url }))
      const join = Effect.provide(RedisThrottle.make("api", { concurrency: 2 }), services)
      const [mine, theirs] = [yield* join, yield* join]
      const plain = yield* HttpClient.HttpClient
      const [busy, other] = [yield* serve(reply(429, { "retry-after": "3600" })), yield* serve()]

      const refused = yield* fork(HttpThrottle.through(plain, mine).get(busy.url))
      yield* Effect.repeat(Effect.sleep(1), { until: () => busy.requests.length === 1 })
      yield* untilQueued(mine, 1)
      const client = HttpThrottle.through(plain, theirs)
      const held = yield* fork(client.get(busy.url))
      yield* client.get(other.url)
      expect([busy.requests.length, (yield* theirs.stats).queued]).toEqual([1, 1])

      yield* Throttle.resume(theirs, busy.url)
      expect((yield* Fiber.joinAll([refused, held])).map(({ status }) => status)).toEqual([200, 200])

      yield* Effect.promise(() => redis.send("ACL", "SETUSER", "default", "-@scripting"))
      expect((yield* Effect.flip(client.get(other.url)))._tag).toBe("RedisError")
      expect(yield* PrometheusMetrics.format()).toContain(
        'ensemble_throttle_refusals_total{throttle="api",reason="RedisError"} 1'
      )
    }).pipe(Effect.provide(FetchHttpClient.layer), Effect.provideService(Metric.MetricRegistry, new Map()))
  )
})
