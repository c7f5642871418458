import * as Throttle from "effect-ensemble/Throttle"
import * as Effect from "effect/Effect"
import type { RedisError } from "effect/persistence/Redis"
import type { Scope } from "effect/Scope"
import { expectTypeOf } from "vitest"

type Made<E> = Effect.Effect<Throttle.Throttle<E>, never, Scope>

// `maxQueuePerKey` adds the error, and the other options do not.
expectTypeOf(Throttle.make({ maxQueuePerKey: 100 })).toEqualTypeOf<Made<Throttle.ThrottleError>>()
expectTypeOf(Throttle.make({ maxQueuePerKey: "unbounded" })).toEqualTypeOf<Made<never>>()
expectTypeOf(
  Throttle.make({
    name: "llm",
    rate: [{ limit: 1, per: "1 minute", unit: "input" }],
    limitsOf: (tenant) => (tenant.startsWith("free") ? { concurrency: 1 } : undefined)
  })
).toEqualTypeOf<Made<never>>()

// @ts-expect-error limits are given at once, not by an Effect
void Throttle.make({ limitsOf: () => Effect.succeed({ concurrency: 1 }) })

declare const shared: Throttle.Throttle<RedisError>
declare const hold: Throttle.Hold<RedisError>
expectTypeOf(Throttle.acquire(shared, { costs: { input: 1 } })).toEqualTypeOf<
  Effect.Effect<Throttle.Hold<RedisError>, RedisError, Scope>
>()
expectTypeOf(hold.lost).toEqualTypeOf<Effect.Effect<never, RedisError>>()
expectTypeOf(Throttle.resume(shared, 7)).toEqualTypeOf<Effect.Effect<void>>()

// `reportCost` can still be passed bare.
expectTypeOf(Effect.flatMap(Effect.succeed(1), Throttle.reportCost)).toEqualTypeOf<Effect.Effect<void>>()
expectTypeOf(Effect.flatMap(Effect.succeed({ input: 1 }), Throttle.reportCost)).toEqualTypeOf<Effect.Effect<void>>()

// @ts-expect-error a cost is a number
void shared.run(Effect.void, { costs: { input: "1" } })
