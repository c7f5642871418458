/**
 * Stands for a process of the release f98787b. `f98787b.lua` is that release's script, unchanged, and this sends it what
 * that release sends. Names and keys must need no escaping.
 */
import * as Effect from "effect/Effect"
import type * as Redis from "effect/persistence/Redis"
import { readFileSync } from "node:fs"

const lua = readFileSync(new URL("f98787b.lua", import.meta.url), "utf8")

interface Limits {
  readonly concurrency?: number
  readonly rates?: ReadonlyArray<{ readonly limit: number; readonly per: number; readonly counts: "cost" | "calls" }>
}

interface Step {
  readonly key?: string | undefined
  /** The cost of a call to ask about. */
  readonly ask?: number
  readonly pause?: number
}

export const releasedProcess = (redis: Redis.Redis["Service"], name: string, shared: Limits, perKey: Limits = {}) => {
  const root = `effect-ensemble:v1:{${name}}`
  const process = crypto.randomUUID().slice(-12)
  const held = new Map<string | undefined, number>()
  let sequence = 0

  const gatesOf = (key: string | undefined) => (key === undefined ? [undefined] : [undefined, key])
  const count = (key: string | undefined, slots: number) =>
    gatesOf(key).forEach((gate) => held.set(gate, (held.get(gate) ?? 0) + slots))

  const keysOf = (gate: string | undefined) => {
    const windows = ((gate === undefined ? shared : perKey).rates ?? []).map(({ counts, per }) => `${counts}:${per}`)
    const parts = ["slots", "pause", ...windows.flatMap((window) => [`${window}:times`, `${window}:amounts`])]
    return parts.map((part) => (gate === undefined ? `${root}:${part}` : `${root}:key:${gate}:${part}`))
  }

  const exchange = Effect.fnUntraced(function* ({ ask, key, pause }: Step) {
    const id = `${process}:${++sequence}`
    const request = {
      process,
      sequence,
      lease: 60_000,
      channel: `${root}:wake`,
      shared: { rates: [], ...shared },
      perKey: { rates: [], ...perKey },
      counted: true,
      gates: gatesOf(key).map((gate) => {
        return { name: gate, held: held.get(gate) ?? 0, pause: gate === key ? pause : undefined, changes: [] }
      }),
      asks: ask === undefined ? [] : [{ id, gate: key && 2, weight: 1, slots: 1, keySlots: 1, cost: ask }]
    }
    const keys = [`${root}:line`, `${root}:seen:${process}`, ...gatesOf(key).flatMap(keysOf)]
    const args = [lua, String(keys.length), ...keys, JSON.stringify(request)]
    const [[verdict]] = yield* redis.send<Array<Array<number>>>("EVAL", ...args)
    if (verdict === 0) count(key, 1)
    return verdict === 0
  })

  return {
    /** Whether a call starts. One that does not has a place in the line, until the next request. */
    start: (key?: string, cost = 1) => exchange({ key, ask: cost }),
    end: (key?: string) => Effect.suspend(() => (count(key, -1), exchange({ key }))),
    pause: (millis: number, key?: string) => exchange({ key, pause: millis })
  }
}
