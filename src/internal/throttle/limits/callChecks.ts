/**
 * Finds the calls and the reports that are defects: those that no wait could admit, and those with an unknown unit.
 */
import * as Options from "../../shared/options.ts"
import { costOf, type Spending } from "./costs.ts"
import { type Limits, type Rate, type Settings, unlimited } from "../settings.ts"

type Demand = Spending & { readonly weight: number }

const overLimits = (
  call: Demand,
  concurrency: number,
  rates: ReadonlyArray<Rate>,
  prefix: string
): TypeError | undefined => {
  if (call.weight > concurrency) {
    return Options.invalid("throttle.run", "weight", call.weight, `at most ${concurrency}, the ${prefix}concurrency`)
  }
  for (const { counts, limit, unit } of rates) {
    if (unit !== undefined && call.costs === undefined) {
      const allowed = `an object such as { ${unit}: 1 }, since a ${prefix}rate has the unit "${unit}"`
      return Options.invalid("throttle.run", "costs", undefined, allowed)
    }
    const cost = costOf(call, unit)
    if (counts === "cost" && cost > limit) {
      const name = unit === undefined ? "cost" : `costs.${unit}`
      return Options.invalid("throttle.run", name, cost, `at most ${limit}, the ${prefix}rate.limit`)
    }
  }
  return undefined
}

const unitsOf = (rates: ReadonlyArray<Rate>): Array<string> => rates.flatMap(({ unit }) => unit ?? [])

export class CallChecks {
  /** A unit whose rate a `resize` has lifted stays known, since calls still name it. */
  private readonly known = new Set<string>()
  private readonly keysDiffer: boolean

  constructor({ limitsOf, perKey, shared }: Settings) {
    this.keysDiffer = limitsOf !== undefined
    this.learn([...shared.rates, ...perKey.rates])
  }

  /** The defect of a call that could never be admitted under these shared limits and its key's, if it is one. */
  neverFits(call: Demand, concurrency: number, rates: ReadonlyArray<Rate>, key: Limits): TypeError | undefined {
    return (
      (call.costs && this.unknownUnit("throttle.run", call.costs, key)) ??
      overLimits(call, concurrency, rates, "") ??
      (key === unlimited
        ? undefined
        : overLimits(call, key.concurrency, key.rates, this.keysDiffer ? "limitsOf." : "perKey."))
    )
  }

  learn(rates: ReadonlyArray<Rate>): void {
    for (const unit of unitsOf(rates)) this.known.add(unit)
  }

  /**
   * The defect of costs that name an unknown unit. Under `limitsOf` the unit may belong to another key, and there is no
   * list of those. So there it counts as a misspelling only if the costs also leave out a known unit.
   */
  unknownUnit(
    caller: string,
    given: ReadonlyMap<string, number>,
    key: Limits,
    estimate?: Spending
  ): TypeError | undefined {
    for (const unit of given.keys()) {
      if (this.known.has(unit) || estimate?.costs?.has(unit) || key.rates.some((rate) => rate.unit === unit)) continue
      const units = [...new Set([...this.known, ...unitsOf(key.rates)])]
      if (this.keysDiffer && units.every((known) => given.has(known))) return undefined
      const allowed = units.length === 0 ? "none, since no rate has a unit" : `one of ${units.join(", ")}`
      return new TypeError(`${caller}: unknown unit "${unit}", expected ${allowed}`)
    }
    return undefined
  }
}
