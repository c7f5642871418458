/**
 * `Group.forEach`, `Group.all` and `Group.settle`.
 */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import { identity } from "effect/Function"
import * as Predicate from "effect/Predicate"
import * as Options from "../shared/options.ts"
import { Engine } from "./engine.ts"
import { resolve, type Settings } from "./options.ts"
import { Results } from "./results.ts"
import { type MakeWork, Source } from "./source.ts"
import { supervise } from "./supervise.ts"
import type { Work } from "./task.ts"
import { Verdict } from "./verdict.ts"

const gather = (
  items: unknown,
  f: MakeWork,
  settings: () => Settings,
  shape: (values: Array<unknown>) => unknown
): Work =>
  supervise(settings, (fiber, context, settings) => {
    const { collect, discard } = settings
    const engine = new Engine(fiber, context, settings, !discard)
    const source = new Source(engine, items, f)
    const values: Array<unknown> = []
    if (!discard) values.length = source.waiting
    const results = new Results(engine, collect, (task) => {
      if (task.ending === "Interrupted" && !collect) engine.stop("cancelled")
      else if (!discard) values[task.index] = task.result
    })
    engine.open(source, results)
    const judge = (logs: "later" | "all") => {
      if (collect && !discard) source.skip(Infinity)
      const verdict = new Verdict(engine, logs).addAll(results.ledger)
      // A task that interrupted itself has left neither a value nor an error.
      if (verdict.cause === undefined && engine.interrupted > 0 && logs === "later") verdict.add(Cause.interrupt())
      return verdict
    }
    return { engine, judge, value: () => (discard ? undefined : shape(values)) }
  })

export const forEach = (items: unknown, f: MakeWork, options: unknown): Work =>
  gather(items, f, () => resolve("forEach", options), identity)

const effectsRule = Options.rule(
  "an array or a record of Effects",
  (value) => Predicate.isObjectOrArray(value) && !Effect.isEffect(value)
)

/** A record's keys name its tasks, unless `task` does. */
const namedBy = (keys: ReadonlyArray<string>, settings: Settings): Settings => {
  const { options } = settings
  const task = (item: unknown, index: number) => {
    const own = options.task?.(item, index)
    if (own !== undefined && !Options.object.accepts(own)) return own
    return { ...own, name: own?.name ?? (keys[index] || undefined) }
  }
  return { ...settings, options: { ...options, task } }
}

export const all = (effects: object, options: unknown): Work =>
  Effect.suspend(() => {
    Options.checkValue("Group.all", "the first argument", effects, effectsRule)
    const keys = Predicate.isIterable(effects) ? undefined : Object.keys(effects)
    const items = Predicate.isIterable(effects) ? Array.from(effects) : Object.values(effects)
    const bad = items.findIndex((item) => !Effect.isEffect(item))
    if (bad !== -1) throw Options.invalid("Group.all", `item ${keys?.[bad] ?? bad}`, items[bad], Options.effect.allowed)
    const settings = resolve("all", options)
    const itself = (item: unknown) => item as Work
    if (keys === undefined) return gather(items, itself, () => settings, identity)
    const toRecord = (values: Array<unknown>) => Object.fromEntries(keys.map((key, index) => [key, values[index]]))
    return gather(items, itself, () => namedBy(keys, settings), toRecord)
  })

export const settle = (items: unknown, f: MakeWork, options: unknown): Work =>
  supervise(
    () => resolve("settle", options),
    (fiber, context, settings) => {
      const engine = new Engine(fiber, context, settings, !settings.discard)
      const source = new Source(engine, items, f)
      const results = new Results(engine, true)
      engine.open(source, results)
      const judge = (logs: "later" | "all") => {
        const delivered = logs === "later" && engine.faults.length === 0
        return new Verdict(engine, logs).addUndelivered(delivered ? [] : results.ledger.failures, engine.faults)
      }
      const value = () => {
        if (!settings.discard) source.skip(Infinity)
        return results.ledger.report(engine.reason)
      }
      return { engine, judge, value }
    }
  )
