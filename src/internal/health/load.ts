/**
 * The load of the workers and the named throttles over the last minute, as their metrics tell it.
 */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Metric from "effect/Metric"
import type * as Scope from "effect/Scope"
import { isThrottleOpen } from "../throttle/metrics.ts"
import type { LoadJson, SecondJson, StatusJson } from "./model.ts"

const keptSeconds = 60
/** Of each kind. */
const keptNames = 100

type Kind = "workers" | "throttles"
type Field = keyof SecondJson | "limit"
type Reading = Record<keyof SecondJson, number> & { limit?: number }

const sources: ReadonlyMap<string, readonly [Kind, Field]> = new Map([
  ["ensemble_worker_in_flight", ["workers", "running"]],
  ["ensemble_worker_waiting_for_key", ["workers", "waiting"]],
  ["ensemble_worker_handled_total", ["workers", "passed"]],
  ["ensemble_worker_failed_total", ["workers", "failed"]],
  ["ensemble_throttle_running", ["throttles", "running"]],
  ["ensemble_throttle_queued", ["throttles", "waiting"]],
  ["ensemble_throttle_wait_seconds", ["throttles", "passed"]],
  ["ensemble_throttle_refusals_total", ["throttles", "failed"]],
  ["ensemble_throttle_concurrency_limit", ["throttles", "limit"]]
])

const nameAttribute: Readonly<Record<Kind, string>> = { workers: "path", throttles: "throttle" }

const read = (kind: Kind, context: Context.Context<never>, isShown: (name: string) => boolean) => {
  const readings = new Map<string, Reading>()
  // Not `Metric.snapshot`, which would work out the quantiles of all the user's summaries each second.
  for (const { attributes, hooks, id } of Context.get(context, Metric.MetricRegistry).values()) {
    const source = sources.get(id)
    const name = attributes?.[nameAttribute[kind]]
    if (source?.[0] !== kind || name === undefined || !isShown(name)) continue
    if (!readings.has(name) && readings.size === keptNames) continue
    const reading = readings.get(name) ?? { running: 0, waiting: 0, passed: 0, failed: 0 }
    const state: { readonly value?: number; readonly count?: number } = hooks.get(context)
    reading[source[1]] = (reading[source[1]] ?? 0) + (state.value ?? state.count ?? 0)
    readings.set(name, reading)
  }
  return readings
}

/** The last minute of all that are of one kind. */
class History {
  private readonly read: () => ReadonlyMap<string, Reading>
  private latest: ReadonlyMap<string, Reading>
  private seconds = new Map<string, ReadonlyArray<SecondJson>>()

  constructor(read: () => ReadonlyMap<string, Reading>) {
    this.read = read
    this.latest = read()
  }

  tick(): void {
    const before = this.latest
    this.latest = this.read()
    this.seconds = new Map(
      Array.from(this.latest, ([name, { failed, passed, running, waiting }]) => {
        const last = before.get(name) ?? { passed: 0, failed: 0 }
        const second = { running, waiting, passed: passed - last.passed, failed: failed - last.failed }
        return [name, [...(this.seconds.get(name) ?? []), second].slice(-keptSeconds)]
      })
    )
  }

  json(): Array<LoadJson> | undefined {
    const all = Array.from(this.read(), ([name, { limit, ...counts }]) => ({
      name,
      ...counts,
      limit: limit === Infinity ? undefined : limit,
      lastMinute: this.seconds.get(name) ?? []
    }))
    return all.length === 0 ? undefined : all
  }
}

/**
 * Takes a reading each second while its Scope lasts, and gives the function that makes the JSON. The registry may be
 * shared with other applications, so `workerLabels` says which workers are of this one.
 */
export const watchLoad = (
  workerLabels: () => ReadonlySet<string>
): Effect.Effect<() => Pick<StatusJson, "actorLoad" | "throttleLoad">, never, Scope.Scope> =>
  Effect.contextWith((context: Context.Context<never>) => {
    const workers = new History(() => {
      let labels: ReadonlySet<string> | undefined
      return read("workers", context, (name) => (labels ??= workerLabels()).has(name))
    })
    const throttles = new History(() => read("throttles", context, (name) => isThrottleOpen(name, context)))
    const tick = (): void => [workers, throttles].forEach((history) => history.tick())
    return Effect.acquireRelease(
      // Not the application's Clock: a TestClock that is moved on by a day would have to stop at every second.
      Effect.sync(() => setInterval(tick, 1000).unref()),
      (timer) => Effect.sync(() => clearInterval(timer))
    ).pipe(Effect.as(() => ({ actorLoad: workers.json(), throttleLoad: throttles.json() })))
  })
