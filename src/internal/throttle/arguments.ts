/**
 * Checks the arguments of `run`, `pause`, `resume` and `reportCost`. The options of `make` are in `settings.ts`.
 */
import * as Effect from "effect/Effect"
import * as Predicate from "effect/Predicate"
import * as Options from "../shared/options.ts"
import * as Throttle from "./types.ts"

const amount = Options.finite("a finite number that is not negative", (value) => value >= 0)
const key = Options.rule("a string or a finite number", (value) => typeof value === "string" || Number.isFinite(value))

const costs = Options.rule(
  `an object such as { input: 1200 }, each value ${amount.allowed}`,
  (value) =>
    Options.isRecord(value) &&
    Object.values(value as Throttle.Costs).every((one) => one === undefined || amount.accepts(one))
)

export const pauseLength = Options.rule(
  'a finite duration that is not negative, such as "2 seconds"',
  (value) => Options.duration.accepts(value) && Options.millis(value as number) < Infinity
)

export const runRules: Options.Rules<Throttle.RunOptions> = {
  key,
  priority: Options.finite("a finite number", () => true),
  weight: amount,
  cost: amount,
  costs
}

export const checkPause = (duration: unknown, name: unknown): void => {
  Options.checkValue("throttle.pause", "duration", duration, pauseLength)
  if (name !== undefined) Options.checkValue("throttle.pause", "key", name, key)
}

export const aThrottle: Options.Rule = Options.rule("a Throttle", (value) =>
  Predicate.hasProperty(value, Throttle.TypeId)
)

export const checkResume = (throttle: unknown, name: unknown): void => {
  Options.checkValue("Throttle.resume", "throttle", throttle, aThrottle)
  if (name !== undefined) Options.checkValue("Throttle.resume", "key", name, key)
}

export const checkReport = (actual: unknown): void =>
  Options.checkValue("Throttle.reportCost", "actual", actual, typeof actual === "object" ? costs : amount)

const runChecks = new Map(Object.entries(runRules).map(([name, { accepts }]) => [name, accepts]))

/** Looks only at the options that are given, which is much faster than going through all rules for each call. */
const arePlainlyValid = (options: unknown): boolean => {
  if (typeof options !== "object" || options === null || Object.getPrototypeOf(options) !== Object.prototype)
    return false
  for (const name in options) {
    const value = (options as Record<string, unknown>)[name]
    const accepts = runChecks.get(name)
    if (accepts === undefined || (value !== undefined && !accepts(value))) return false
  }
  return true
}

export const checkRun = (effect: unknown, options: unknown): void => {
  if (!Effect.isEffect(effect)) throw Options.invalid("throttle.run", "effect", effect, Options.effect.allowed)
  if (options !== undefined && !arePlainlyValid(options)) Options.check("throttle.run", options, runRules)
}
