/**
 * The names of what a throttle keeps in Redis. They are a stored format: processes of different releases share these
 * keys, so a change to a name or to what it holds needs a new `version`.
 */
import type { Rate } from "../throttle/settings.ts"

const version = "v1"

/** Leaves no brace, colon or wildcard. It works on UTF-16 units, so even text that is not valid Unicode stays distinct. */
export const escape = (text: string): string =>
  text.replace(/[^\w.-]/g, (unit) => `%${unit.charCodeAt(0).toString(16).padStart(4, "0")}`)

export const unescape = (text: string): string =>
  text.replace(/%(\w{4})/g, (_, code: string) => String.fromCharCode(parseInt(code, 16)))

/** The braces put all keys of one throttle into one hash slot of a cluster. */
export const rootOf = (name: string): string => `effect-ensemble:${version}:{${escape(name)}}`

export const channelOf = (root: string): string => `${root}:wake`

export const seenKey = (root: string, process: string): string => `${root}:seen:${process}`

/** A measure is what a rate adds up: `calls`, `cost`, or the cost in a unit. */
export const costMeasure = (unit: string | undefined): string => (unit === undefined ? "cost" : `unit:${escape(unit)}`)

/** What the keys of the shared gate begin with, or those of the key called `name`. */
export const gateOf = (root: string, name: string | undefined): string =>
  name === undefined ? root : `${root}:key:${escape(name)}`

/** The keys that exist only while a gate is closed to somebody. */
export const waitKeys = (gate: string): Array<string> => [`${gate}:pause`, `${gate}:line`]

export const countKeys = (gate: string, rates: ReadonlyArray<StoredRate>): Array<string> => [
  `${gate}:slots`,
  ...rates.flatMap(({ measure, per }) => [`${gate}:${measure}:${per}:times`, `${gate}:${measure}:${per}:amounts`])
]

export interface StoredRate {
  readonly limit: number
  readonly per: number
  readonly measure: string
}

/** Rates that differ only in `limit` would share their keys, and the lowest is the one that binds. */
export const storedRates = (rates: ReadonlyArray<Rate>): ReadonlyArray<StoredRate> =>
  rates
    .map(({ counts, limit, per, unit }) => ({ limit, per, measure: counts === "calls" ? counts : costMeasure(unit) }))
    .sort((a, b) => a.limit - b.limit)
    .filter(
      (rate, index, all) => all.findIndex(({ measure, per }) => measure === rate.measure && per === rate.per) === index
    )
