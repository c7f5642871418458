/**
 * A webhook relay: it stores each event that is posted to it, and delivers it at least once. See docs/relay.md.
 *
 * This file is the application's order. It starts from the bottom of `application` and stops from the top: the server
 * takes no more events, then the deliveries in flight finish, and only then does the database close.
 */
import { Lifecycle, Signals } from "effect-ensemble"
import * as Health from "effect-ensemble/Health"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Logger from "effect/Logger"
import { Deliveries } from "./deliveries.ts"
import { cannot } from "./errors.ts"
import * as Intake from "./intake.ts"
import * as Log from "./log.ts"
import * as Report from "./report.ts"
import * as Settings from "./settings.ts"
import * as Store from "./store.ts"
import * as Target from "./target.ts"

/** Only the driver that is used gets loaded. */
const database = ({ redisUrl }: Settings.Settings) =>
  Layer.unwrap(
    Effect.promise<Store.Driver>(async () =>
      redisUrl === undefined ? (await import("./sqlite.ts")).layer : (await import("./redis.ts")).layer(redisUrl)
    )
  )

/** Behind a proxy on the same machine every caller looks local, so a token is asked of all. */
const health = ({ health }: Settings.Settings) =>
  Health.layer({ ...health, trustLocal: health.token === undefined }).pipe(cannot("use HEALTH_HOST and HEALTH_PORT"))

const application = (settings: Settings.Settings) =>
  Lifecycle.inOrder(Deliveries, Intake.Api).pipe(
    Layer.provideMerge(Target.layer),
    Layer.provideMerge(Store.layer(database(settings))),
    // The ports are bound first, so that a relay which cannot serve has taken nothing from the queue.
    Layer.provideMerge(Intake.listener(settings)),
    Layer.provide(health(settings))
  )

const log = Log.make()

Effect.gen(function* () {
  const settings = yield* Settings.read
  const narrator = yield* Report.narrator
  const greeting = Layer.effectDiscard(Effect.andThen(log.release, Report.greet))

  yield* greeting.pipe(
    Layer.provide(application(settings)),
    Layer.provide([narrator.layer, Layer.succeed(Settings.Current, settings)]),
    (layer) => Lifecycle.run(layer, settings.stop),
    Effect.ensuring(narrator.finished)
  )
}).pipe(
  Effect.onExit((exit) => Report.conclude(exit, log)),
  Effect.scoped,
  // Nothing here exports spans, and each event would make several.
  Effect.withTracerEnabled(false),
  Effect.provide(Logger.layer([log.logger])),
  Signals.runMain({ disableErrorReporting: true })
)
