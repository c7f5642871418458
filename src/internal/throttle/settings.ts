/**
 * Checks a throttle's options, and turns them into numbers: times in milliseconds, and `Infinity` for no limit.
 */
import * as Options from "../shared/options.ts"
import type * as Throttle from "./types.ts"

export interface Rate {
  readonly limit: number
  readonly per: number
  readonly counts: "cost" | "calls"
  readonly unit?: string | undefined
}

export interface Limits {
  readonly concurrency: number
  /** The shortest `per` first. */
  readonly rates: ReadonlyArray<Rate>
}

export interface Adaptive {
  readonly min: number
  readonly max: number
  readonly isOverload: (error: unknown) => boolean
  readonly slowerThan: number
}

export interface Settings {
  readonly shared: Limits
  readonly perKey: Limits
  readonly maxQueue: number
  readonly maxWait: number
  readonly adaptive: Adaptive | undefined
}

export const unlimited: Limits = { concurrency: Infinity, rates: [] }

const finite = (allowed: string, accepts: (value: number) => boolean) =>
  Options.rule(allowed, (value) => Number.isFinite(value) && accepts(value as number))

const positive = finite("a finite number above zero", (value) => value > 0)
const amount = finite("a finite number that is not negative", (value) => value >= 0)
const unbounded = Options.oneOf("unbounded")
const key = Options.rule("a string or a finite number", (value) => typeof value === "string" || Number.isFinite(value))

const costs = Options.rule(
  `an object such as { input: 1200 }, each value ${amount.allowed}`,
  (value) =>
    Object.prototype.toString.call(value) === "[object Object]" &&
    Object.values(value as Throttle.Costs).every((one) => one === undefined || amount.accepts(one))
)

export const pauseLength = Options.rule(
  'a finite duration that is not negative, such as "2 seconds"',
  (value) => Options.duration.accepts(value) && Options.millis(value as number) < Infinity
)

const latency = Options.rule(
  'a duration above zero, such as "1 second"',
  (value) => Options.duration.accepts(value) && Options.millis(value as number) > 0
)

const rateRules: Options.Rules<Throttle.Rate> = {
  limit: Options.required(positive),
  per: Options.required(Options.positiveDuration),
  counts: Options.oneOf("cost", "calls"),
  unit: Options.text
}

const rateShape = Options.rule("{ limit, per }", (value) => Options.object.accepts(value) && !Array.isArray(value))

const limitRules: Options.Rules<Throttle.Limits> = {
  concurrency: Options.either(Options.integer(1), unbounded),
  rate: Options.either(rateShape, Options.arrayOf(rateShape))
}

const adaptiveRules: Options.Rules<Throttle.Adaptive> = {
  min: Options.integer(1),
  max: Options.required(Options.integer(1)),
  isOverload: Options.func,
  slowerThan: latency
}

export const rules: Options.Rules<Throttle.Options> = {
  ...limitRules,
  perKey: Options.object,
  maxQueue: Options.either(Options.integer(0), unbounded),
  maxWait: Options.duration,
  adaptive: Options.object
}

export const runRules: Options.Rules<Throttle.RunOptions> = {
  key,
  priority: finite("a finite number", () => true),
  weight: amount,
  cost: amount,
  costs
}

const count = (value: number | "unbounded"): number => (value === "unbounded" ? Infinity : value)

const readRate = (caller: string, rate: Throttle.Rate, prefix: string): Rate => {
  Options.check(caller, rate, rateRules, prefix)
  if (rate.counts === "calls" && rate.limit < 1) {
    throw Options.invalid(caller, `${prefix}limit`, rate.limit, "at least 1 for a rate that counts calls")
  }
  if (rate.counts === "calls" && rate.unit !== undefined) {
    throw Options.invalid(caller, `${prefix}unit`, rate.unit, "none for a rate that counts calls")
  }
  return { limit: rate.limit, per: Options.millis(rate.per), counts: rate.counts ?? "cost", unit: rate.unit }
}

const readLimits = (caller: string, given: Throttle.Limits, before: Limits, prefix = ""): Limits => {
  const rates = given.rate && [given.rate].flat().map((one) => readRate(caller, one, `${prefix}rate.`))
  return {
    concurrency: count(given.concurrency ?? before.concurrency),
    rates: rates?.sort((a, b) => a.per - b.per) ?? before.rates
  }
}

const readAdaptive = (caller: string, given: Throttle.Adaptive): Adaptive => {
  Options.check(caller, given, adaptiveRules, "adaptive.")
  const { isOverload = () => true, max, min = 1 } = given
  if (max < min) throw Options.invalid(caller, "adaptive.max", max, `at least adaptive.min, which is ${min}`)
  return { min, max, isOverload, slowerThan: Options.millis(given.slowerThan) }
}

const readShared = (caller: string, given: Throttle.Limits, before: Limits, adaptive: Adaptive | undefined): Limits => {
  const limits = readLimits(caller, given, before)
  if (adaptive === undefined || (limits.concurrency >= adaptive.min && limits.concurrency <= adaptive.max))
    return limits
  const allowed = `a number within the bounds of adaptive, ${adaptive.min} to ${adaptive.max}`
  throw Options.invalid(caller, "concurrency", given.concurrency, allowed)
}

/** For options that have been checked against `rules`. It checks the nested ones. */
export const read = (caller: string, options: Throttle.Options = {}): Settings => {
  Options.check(caller, options.perKey, limitRules, "perKey.")
  const adaptive = options.adaptive && readAdaptive(caller, options.adaptive)
  return {
    shared: readShared(caller, options, { concurrency: adaptive?.min ?? Infinity, rates: [] }, adaptive),
    perKey: readLimits(caller, options.perKey ?? {}, unlimited, "perKey."),
    maxQueue: count(options.maxQueue ?? Infinity),
    maxWait: Options.millis(options.maxWait),
    adaptive
  }
}

export const readResize = (given: Throttle.Limits, before: Limits, adaptive: Adaptive | undefined): Limits => {
  Options.checkValue("throttle.resize", "limits", given, Options.object)
  Options.check("throttle.resize", given, limitRules)
  return readShared("throttle.resize", given, before, adaptive)
}

export const checkPause = (duration: unknown, name: unknown): void => {
  Options.checkValue("throttle.pause", "duration", duration, pauseLength)
  if (name !== undefined) Options.checkValue("throttle.pause", "key", name, key)
}

export const checkReport = (actual: unknown): void =>
  Options.checkValue("Throttle.reportCost", "actual", actual, amount)

export const checkRun = (effect: unknown, options: unknown): void => {
  Options.checkValue("throttle.run", "effect", effect, Options.effect)
  if (options !== undefined) Options.check("throttle.run", options, runRules)
}

/** The defect of a call that these limits could never admit, if it is one. */
export const neverFits = (
  { cost, weight }: { readonly cost: number; readonly weight: number },
  concurrency: number,
  rates: ReadonlyArray<Rate>,
  prefix: string
): TypeError | undefined => {
  if (weight > concurrency) {
    return Options.invalid("throttle.run", "weight", weight, `at most ${concurrency}, the ${prefix}concurrency`)
  }
  for (const { counts, limit } of rates) {
    if (counts === "cost" && cost > limit) {
      return Options.invalid("throttle.run", "cost", cost, `at most ${limit}, the ${prefix}rate.limit`)
    }
  }
  return undefined
}
