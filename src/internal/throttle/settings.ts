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
  readonly name: string | undefined
  readonly shared: Limits
  /** Unlimited under `limitsOf`. For the limits of a key, read its `limits`. */
  readonly perKey: Limits
  /** It throws if the user's function throws, or gives bad limits. */
  readonly limitsOf: ((key: string) => Limits) | undefined
  readonly maxQueue: number
  readonly maxQueuePerKey: number
  readonly maxWait: number
  readonly adaptive: Adaptive | undefined
}

export const unlimited: Limits = { concurrency: Infinity, rates: [] }

const positive = Options.finite("a finite number above zero", (value) => value > 0)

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
  concurrency: Options.limit(1),
  rate: Options.either(rateShape, Options.arrayOf(rateShape))
}

const adaptiveRules: Options.Rules<Throttle.Adaptive> = {
  min: Options.integer(1),
  max: Options.required(Options.integer(1)),
  isOverload: Options.func,
  slowerThan: latency
}

/** A RedisThrottle has its name apart from its options. */
export const rules: Options.Rules<Omit<Throttle.Options, "name">> = {
  ...limitRules,
  perKey: Options.object,
  limitsOf: Options.func,
  maxQueue: Options.limit(0),
  maxQueuePerKey: Options.limit(0),
  maxWait: Options.duration,
  adaptive: Options.object
}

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
    concurrency: Options.limitOf(given.concurrency, before.concurrency),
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

/** An Effect or a Promise is an object too, and would pass for limits that limit nothing. */
const limitsOfKey = Options.rule(
  "{ concurrency, rate } or undefined",
  (value) => value === undefined || (Options.isRecord(value) && !Options.effect.accepts(value))
)

const readLimitsOf = (caller: string, { limitsOf, perKey }: Throttle.Options): Settings["limitsOf"] => {
  if (limitsOf === undefined) return undefined
  if (perKey !== undefined) throw Options.invalid(caller, "perKey", perKey, "none beside limitsOf, which replaces it")
  return (name) => {
    const given = limitsOf(name)
    Options.checkValue(caller, "the result of limitsOf", given, limitsOfKey)
    Options.check(caller, given, limitRules, "limitsOf.")
    return given === undefined ? unlimited : readLimits(caller, given, unlimited, "limitsOf.")
  }
}

/** For options that have been checked against `rules`. It checks the nested ones. */
export const read = (caller: string, options: Throttle.Options = {}): Settings => {
  Options.check(caller, options.perKey, limitRules, "perKey.")
  const adaptive = options.adaptive && readAdaptive(caller, options.adaptive)
  return {
    name: options.name,
    shared: readShared(caller, options, { concurrency: adaptive?.min ?? Infinity, rates: [] }, adaptive),
    perKey: readLimits(caller, options.perKey ?? {}, unlimited, "perKey."),
    limitsOf: readLimitsOf(caller, options),
    maxQueue: Options.limitOf(options.maxQueue),
    maxQueuePerKey: Options.limitOf(options.maxQueuePerKey),
    maxWait: Options.millis(options.maxWait),
    adaptive
  }
}

export const readResize = (given: Throttle.Limits, before: Limits, adaptive: Adaptive | undefined): Limits => {
  Options.checkValue("throttle.resize", "limits", given, Options.object)
  Options.check("throttle.resize", given, limitRules)
  return readShared("throttle.resize", given, before, adaptive)
}
